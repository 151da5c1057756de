"""Turns pages that are written to be read in the repository into MkDocs' site."""

import re
from pathlib import Path
from typing import Any

from mkdocs.structure.files import File, Files, InclusionLevel

ROOT = Path(__file__).parent.parent
_PUBLIC_NAME = re.compile(r"\[`(\w+)`\]\(\.\./jaxbox/[^)]+\)")


def _listing(path: Path, config: Any) -> File:
    """A page that shows a file from outside `docs`."""
    language = "python" if path.suffix == ".py" else "yaml"
    content = f"# {path.name}\n\n```{language}\n{path.read_text('utf-8')}```\n"
    name = f"{path.relative_to(ROOT).as_posix()}.md"
    return File.generated(config, name, content=content, inclusion=InclusionLevel.NOT_IN_NAV)


def on_files(files: Files, config: Any) -> Files:
    for source, page in ("README.md", "index.md"), ("CHANGELOG.md", "changes.md"):
        text = (ROOT / source).read_text("utf-8").replace("](docs/", "](")
        files.append(File.generated(config, page, content=text.replace("CHANGELOG", "changes")))
    for path in [*sorted(ROOT.glob("examples/*.py")), ROOT / "CITATION.cff"]:
        files.append(_listing(path, config))
    return files


def _with_docstrings(section: str) -> str:
    """Where the repository links a name to its source, the site shows its docstring."""
    entries = "".join(f"\n::: jaxbox.{name}\n" for name in _PUBLIC_NAME.findall(section))
    return _PUBLIC_NAME.sub(r"[`\1`][jaxbox.\1]", section) + entries + "\n"


def on_page_markdown(markdown: str, page: Any, **_: Any) -> str:
    if page.file.src_uri == "reference.md":
        return "".join(map(_with_docstrings, re.split(r"^(?=## )", markdown, flags=re.MULTILINE)))
    return re.sub(r"\]\((?:\.\./)?(examples/\w+\.py|CITATION\.cff)\)", r"](\1.md)", markdown)
