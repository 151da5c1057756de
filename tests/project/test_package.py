import dataclasses
import inspect
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

import jaxbox

ROOT = Path(__file__).parents[2]
CODE_BLOCK = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)
PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.parametrize(
    "page",
    [pytest.param(page, id=page.name) for page in PAGES if CODE_BLOCK.search(page.read_text())],
)
@pytest.mark.long
def test_code_in_the_docs_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec("\n".join(CODE_BLOCK.findall(page.read_text())), {})


def anchors_in(text):
    headings = re.findall(r"^#+ (.*)", text, re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


def test_links_lead_somewhere():
    for page in PAGES:
        for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
            target = page.parent / name if name else page
            assert target.exists(), (page.name, name)
            assert not anchor or anchor in anchors_in(target.read_text()), (page.name, name, anchor)


def test_the_readmes_figures_are_those_of_the_benchmarks():
    figures = lambda text: set(re.findall(r"\d(?:[\d.,]*\d)?", text))
    parts = re.split(r"^(?=#)", (ROOT / "docs" / "benchmarks.md").read_text(), flags=re.M)
    sections = {anchor: part for part in parts for anchor in anchors_in(part)}
    readme = (ROOT / "README.md").read_text()
    rows = re.findall(r"^\| \[.*?benchmarks\.md#([\w-]+)\)(.*)", readme, re.M)
    assert rows
    for anchor, row in rows:
        assert figures(row) <= figures(sections[anchor]), anchor


def test_reference_links_every_public_name_to_its_source():
    text = (ROOT / "docs" / "reference.md").read_text()
    linked = dict(re.findall(r"\[`(\w+)`\]\(\.\./(jaxbox/[^)]+)\)", text))
    modules = {name: getattr(jaxbox, name).__module__ for name in jaxbox.__all__}
    assert linked == {name: module.replace(".", "/") + ".py" for name, module in modules.items()}


def public_functions():
    named = {name: getattr(jaxbox, name) for name in jaxbox.__all__}
    named |= {f"Fit.{name}": member for name, member in inspect.getmembers(jaxbox.Fit)}
    return {name: f for name, f in named.items() if inspect.isroutine(f) and "._" not in name}


@pytest.mark.parametrize("name", public_functions())
def test_a_docstring_has_each_argument_the_result_and_an_example(name):
    function = public_functions()[name]
    text = inspect.getdoc(function)
    arguments = text.partition("Args:\n")[2].partition("\n\n")[0]
    expected = [name for name in inspect.signature(function).parameters if name != "self"]
    assert sorted(re.findall(r"^    \**(\w+):", arguments, re.MULTILINE)) == sorted(expected)
    assert "\nReturns:\n" in text
    assert "\nExamples:\n    >>> " in text


def test_every_status_and_field_is_documented():
    for owner, names in [
        (jaxbox.Status, jaxbox.Status.__members__),
        (jaxbox.Result, [f.name for f in dataclasses.fields(jaxbox.Result) if f.name[0] != "_"]),
    ]:
        assert re.findall(r"^    (\w+):", inspect.getdoc(owner), re.MULTILINE) == list(names)


def test_the_gallery_shows_every_example():
    text = (ROOT / "docs" / "examples.md").read_text()
    names = {path.stem for path in (ROOT / "examples").glob("*.py")}
    assert set(re.findall(r"pictures/(\w+)\.png", text)) == names


def test_the_citation_has_the_packages_version():
    version = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["version"]
    assert f"\nversion: {version}\n" in (ROOT / "CITATION.cff").read_text()


def test_import_changes_no_setting_and_needs_no_extra():
    script = """
import sys, jax, optax
before = dict(jax.config.values)
import jaxbox
assert all(jax.config.values[name] == value for name, value in before.items())
assert not jax._src.xla_bridge.backends_are_initialized()
assert not {"tqdm", "matplotlib", "optiprofiler", "jaxopt"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", script], check=True, cwd=ROOT)
