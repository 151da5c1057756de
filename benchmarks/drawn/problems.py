"""Draws a family of functions, and what a user might do to it.

    f(x) = height · (½ Σ r(z)² + Σ kink · |u − kink_at|),  u = x / units − centre,
    z = y + bend · (y moved down by one place)²,  y = rotation · u

In plain units, u, a well is about 1 wide. All that is drawn is data, so one compile serves a size
and a dtype.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.stats

# Two residuals for each entry of z, in NumPy or `jax.numpy`. Each has a minimum of 0 at z = 0.
FAMILIES: dict[str, Callable[[Any, Any], tuple[Any, Any]]] = {
    "quadratic": lambda xp, z: (z, 0 * z),
    "quartic": lambda xp, z: (z, z * z),
    "Huber": lambda xp, z: (z * xp.sqrt(2 / (1 + xp.sqrt(1 + z * z))), 0 * z),
    "concave tails": lambda xp, z: (z / (1 + z * z) ** 0.375, 0 * z),
    "exponential": lambda xp, z: (xp.expm1(z), z / 2),
    "double well": lambda xp, z: (((z + 1) ** 2 - 1) / 2, z / 8),
    "waves": lambda xp, z: (2 * xp.sin(z / 2), z / 16),
}
TRAITS = {
    "start": ("near", "near", "far", "far", "far in one", "zero", "the answer"),
    "centre": ("plain", "plain", "zero", "some zeros", "shifted", "raw origins"),
    "shape": (
        *("regular", "regular", "regular", "valley", "redundant", "saddle", "kinks"),
        *("ill-conditioned", "plateau", "asymptote"),
    ),
    "box": ("none", "none", "active", "mostly active", "degenerate", "far off"),
    "coupling": ("all", "all", "pairs", "none"),
    "least value": ("zero", "positive"),
    "units": ("plain", "random"),
}
# Decades, for float32 and float64: of the variables' units, the objective's, and a shift.
_UNITS, _HEIGHT, _SHIFT = {4: 3, 8: 8}, {4: 6, 8: 12}, {4: 3, 8: 6}
_RAW_ORIGIN = {4: 4.5, 8: 10}
NEAR_ZERO = "plain", "zero", "some zeros"
KNOWN_SHAPES = "ill-conditioned", "plateau", "asymptote"
"""A restart cannot judge these, so they are drawn with one minimum, which no bound holds."""
# The curvature across a saddle's ridge is minus half of this.
_SADDLE_WEIGHT = 0.02


class Data(NamedTuple):
    family: Any
    rotation: Any
    centre: Any
    units: Any
    height: Any
    roots: Any
    """The square root of each direction's weight, which is 0 for a redundant one."""
    is_ridge: Any
    """The directions that have a maximum at 0, between two minima."""
    ridge_slope: Any
    """Unless this is 0, the Jacobian has full rank on a ridge."""
    is_tail: Any
    """The directions whose residual is tanh(z) − `tail_level`."""
    tail_level: Any
    """With 0 they have a well in a plateau, and with 1 no minimum."""
    bend: Any
    constant: Any
    """A residual that no variable changes."""
    kink: Any
    kink_at: Any


class Drawn(NamedTuple):
    traits: dict[str, str]
    data: Data
    x0: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


def coordinates(xp: Any, u: Any, data: Data) -> tuple[Any, Any]:
    """y and z, along the last axis."""
    y = u @ data.rotation.T
    return y, y + xp.concatenate([0 * y[..., :1], data.bend * y[..., :-1] * y[..., :-1]], axis=-1)


def weighted(xp: Any, pair: tuple[Any, Any], z: Any, data: Data) -> tuple[Any, Any]:
    """A family's two residuals, with the ridges and the weights put in."""
    ridge = xp.where(data.is_ridge, z, 0)
    first = xp.where(data.is_ridge, (ridge * ridge - 1) / 2, pair[0])
    second = xp.where(data.is_ridge, data.ridge_slope * ridge, pair[1])
    first = xp.where(data.is_tail, xp.tanh(xp.where(data.is_tail, z, 0)) - data.tail_level, first)
    return data.roots * first, data.roots * xp.where(data.is_tail, 0, second)


def _rotation(rng: np.random.Generator, size: int, coupling: str) -> np.ndarray:
    if coupling == "all" and size > 1:
        return scipy.stats.ortho_group.rvs(size, random_state=rng)
    rotation = np.eye(size)
    for first in range(size % 2, size - 1, 2) if coupling == "pairs" else ():
        angle = rng.uniform(0.3, 1.2)
        cos, sin = np.cos(angle), np.sin(angle)
        rotation[first : first + 2, first : first + 2] = [[cos, -sin], [sin, cos]]
    return rotation[:, rng.permutation(size)]


def _centre(rng: np.random.Generator, size: int, kind: str, width: int) -> np.ndarray:
    centre, some = 2 * rng.standard_normal(size), rng.permutation(size) % 2 == 0
    shift = rng.choice([-1, 1], size) * 10 ** rng.uniform(1, _SHIFT[width], size)
    kinds = {"zero": 0 * centre, "some zeros": centre * some, "shifted": centre + shift * some}
    kinds["raw origins"] = centre + np.sign(shift) * 10 ** (_RAW_ORIGIN[width] - rng.random(size))
    return kinds.get(kind, centre)


def _box(rng: np.random.Generator, size: int, kind: str) -> tuple[np.ndarray, np.ndarray]:
    """In u."""
    if kind == "far off":
        below, above = 10 ** rng.uniform(1, 12, (2, size))
        return -below, above
    share = {"none": 0, "mostly active": 0.9}.get(kind, 0.4)
    gaps = {"degenerate": 0, "mostly active": rng.uniform(0.8, 1, size)}
    gap = np.where(rng.random(size) < share, gaps.get(kind, rng.uniform(0.1, 1, size)), -np.inf)
    is_lower = rng.random(size) < 0.7
    return np.where(is_lower, gap, -np.inf), np.where(is_lower, np.inf, -gap)


def _start(
    rng: np.random.Generator, traits: dict[str, str], centre: np.ndarray, dtype: np.dtype
) -> np.ndarray:
    """In u. A far one is as far as leaves the objective finite."""
    size, kind = len(centre), traits["start"]
    move = rng.standard_normal(size)
    if kind == "zero":
        return np.where(np.abs(centre) < 10, -centre, move)
    if kind == "the answer":  # As an earlier solve would leave it.
        return move * np.finfo(dtype).eps
    if kind == "near":
        return move
    is_quartic = traits["family"] in ("quartic", "double well") or traits["shape"] == "saddle"
    decades = 6 if is_quartic and dtype == np.float32 else 10
    is_steep = traits["family"] == "exponential" or traits["shape"] == "valley"
    distance = 3 if is_steep else 10 ** rng.uniform(3, decades)
    return move * (distance if kind == "far" else np.where(np.arange(size) == 0, distance, 1))


def in_units(problem: Drawn, units: np.ndarray, height: float, dtype: Any) -> Drawn:
    """`problem` must be in plain units."""
    rounded = lambda a: np.asarray(a, dtype) if np.asarray(a).dtype.kind == "f" else np.asarray(a)
    data = Data(*map(rounded, problem.data._replace(units=units, height=float(height))))
    x0, lower, upper = (rounded(vector * data.units) for vector in problem[2:])
    return Drawn(problem.traits, data, np.clip(x0, lower, upper), lower, upper)


def draw(rng: np.random.Generator, size: int, dtype: Any, **given: str) -> Drawn:
    """Each trait that is not `given` is drawn independently of the others."""
    dtype, choices = np.dtype(dtype), {"family": tuple(FAMILIES)} | TRAITS
    traits = {name: str(rng.choice(kinds)) for name, kinds in choices.items()} | given
    shape, is_last = traits["shape"], np.arange(size) == size - 1
    if shape in KNOWN_SHAPES:
        traits["box"] = "none" if shape == "asymptote" else str(rng.choice(["none", "far off"]))
        traits["family"] = str(rng.choice(["quadratic", "quartic", "Huber"]))
    if shape == "plateau":  # From deep inside, no finite search can find a well far from zero.
        traits["centre"] = str(rng.choice(NEAR_ZERO))
    decades = rng.uniform(4, 12) if shape == "ill-conditioned" else rng.uniform(0, 2)
    weights = rng.permutation(np.geomspace(1, 10**-decades, size))
    weights[-1] = {"redundant": 0, "saddle": _SADDLE_WEIGHT}.get(shape, weights[-1])
    data = Data(
        family=np.int32(list(FAMILIES).index(traits["family"])),
        rotation=_rotation(rng, size, traits["coupling"]),
        centre=_centre(rng, size, traits["centre"], dtype.itemsize),
        units=None,
        height=None,
        roots=np.sqrt(weights),
        is_ridge=is_last & (shape == "saddle"),
        is_tail=is_last & (shape in ("plateau", "asymptote")),
        tail_level=float(shape == "asymptote"),
        bend=np.where((np.arange(1, size) % 2 == size % 2 ^ 1) & (shape == "valley"), 1.0, 0),
        constant=10 ** rng.uniform(-1, 1.5) * (traits["least value"] == "positive"),
        kink=0.2 * (rng.permutation(size) % 2 == 0) * (shape == "kinks"),
        kink_at=0.3 * rng.standard_normal(size) * rng.integers(2),
        ridge_slope=rng.choice([0, 0.25]),
    )
    start = _start(rng, traits, data.centre, dtype)
    if shape == "saddle":  # On the ridge, from which no gradient leads away.
        start -= data.rotation[-1] * (data.rotation[-1] @ start)
    if shape == "plateau":
        start += data.rotation[-1] * 10 ** rng.uniform(0, 2)
    vectors = (data.centre + u for u in (start, *_box(rng, size, traits["box"])))
    is_random = traits["units"] == "random"
    units = 10 ** (is_random * _UNITS[dtype.itemsize] * rng.uniform(-1, 1, size))
    height = 10 ** (is_random * _HEIGHT[dtype.itemsize] * rng.uniform(-1, 1))
    return in_units(Drawn(traits, data, *vectors), units, height, dtype)
