"""A result as text."""

import collections
import textwrap
from typing import Any

import jax
import numpy as np

from jaxbox._core.checks import leaf_name
from jaxbox._core.types import Tree

_MOST_NAMED, _MOST_LEAVES = 6, 12
_SIDES = {-1: " (lower)", 1: " (upper)"}


def named(mask: Tree, root: str = "x", shows_sides: bool = False, numbers: Tree = None) -> str:
    """The first few entries at which `mask` is not zero, with any sides and `numbers`."""
    leaves = [(path, np.asarray(leaf)) for path, leaf in jax.tree.leaves_with_path(mask)]
    beside = [np.asarray(leaf) for leaf in jax.tree.leaves(numbers)]
    names = [
        f"{leaf_name(root, path)}{index.tolist() or ''}"
        + (_SIDES[leaf[tuple(index)]] if shows_sides else "")
        + (f" with multiplier {beside[place][tuple(index)]:.6g}" if beside else "")
        for place, (path, leaf) in enumerate(leaves)
        for index in np.argwhere(leaf)[:_MOST_NAMED]
    ][:_MOST_NAMED]
    more = sum(np.count_nonzero(leaf) for _, leaf in leaves) - len(names)
    return ", ".join(names) + (f", and {more} more" if more else "")


def _point(x: Tree) -> dict[str, str]:
    leaves = jax.tree.leaves_with_path(x)
    text = lambda leaf: np.array2string(np.asarray(leaf), threshold=20)
    rows = {leaf_name("x", path): text(leaf) for path, leaf in leaves[:_MOST_LEAVES]}
    return rows | ({"…": f"{len(leaves) - len(rows)} more leaves"} if leaves[_MOST_LEAVES:] else {})


def listed(counts: collections.Counter[str]) -> str:
    """The statuses that occur, the commonest first."""
    return ", ".join(f"{count:,} {name}" for name, count in counts.most_common() if count)


def described(result: Any, status_names: list[str]) -> str:
    """`result` holds numbers, and `status_names` has one for each of its lanes."""
    if np.ndim(result.status):
        rows = {"status": listed(collections.Counter(status_names))}
    else:
        rows = {"status": status_names[0], "message": result.message}
    rows |= _point(result.x)
    if result.active_mask is not None:
        rows["on a bound"] = named(result.active_mask, shows_sides=True) or "none"
    if (standing := result._standing) is not None:
        rows["active"] = named(standing.sides, "constraints", True, standing.multipliers) or "none"
        rows["violation"] = np.array2string(np.asarray(standing.violation), threshold=20)
    if flat := named(result.undetermined):
        rows["undetermined"] = flat
    for name in ("value", "criticality", "num_steps", "num_grads"):
        rows[name] = np.array2string(np.asarray(getattr(result, name)), threshold=20)
    lines = (f"{name}: {text}".replace("\n", "\n  ") for name, text in rows.items())
    return "Result(\n" + textwrap.indent("\n".join(lines), "  ") + "\n)"
