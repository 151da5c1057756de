"""Problems with hundreds of both variables and constraints. Most are trajectories."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

INF = np.inf


class Large(NamedTuple):
    fun: Callable[..., Any]
    constraint: Callable[..., Any]
    vectors: list[np.ndarray]
    """The start, the bounds and the limits."""
    least: float = np.nan


def _with_limits(fun: Any, constraint: Any, vectors: Any, low: float, high: float) -> Large:
    x0, lower, upper = (np.ravel(v).astype(float) for v in np.broadcast_arrays(*vectors))
    (count,) = jax.eval_shape(constraint, x0).shape
    limits = [np.full(count, float(side)) for side in (low, high)]
    return Large(fun, constraint, [np.clip(x0, lower, upper), lower, upper, *limits])


def _collocated(
    rates: Any, cost: Any, duration: float, guess: np.ndarray, reach: Any, ends: Any
) -> Large:
    """By the trapezoid rule. A knot has the states and then one control. An end of NaN is free."""
    step, table = duration / (len(guess) - 1), lambda x: x.reshape(guess.shape)
    integrals = lambda slopes: step * (slopes[1:] + slopes[:-1]) / 2

    def defects(x: jax.Array) -> jax.Array:
        slopes = jnp.stack(rates(*table(x).T), 1)
        return (jnp.diff(table(x)[:, :-1], axis=0) - integrals(slopes)).ravel()

    lower, upper = (np.tile(side, (len(guess), 1)).astype(float) for side in reach)
    for side in (lower, upper):
        side[[0, -1], :-1] = np.where(np.isnan(ends), side[[0, -1], :-1], ends)
    fun = lambda x: integrals(cost(*table(x).T)).sum()
    return _with_limits(fun, defects, (guess, lower, upper), 0, 0)


def cart_pole(knots: int, first: Any = (0, 0, 0, 0)) -> Large:
    """The swing-up of Kelly, SIAM Review 59 (2017), with the force limited to 10 N."""
    cart, bob, length, gravity = 1, 0.3, 0.5, 9.81

    def rates(place: Any, angle: Any, speed: Any, spin: Any, force: Any) -> Any:
        sine, cosine = jnp.sin(angle), jnp.cos(angle)
        pull = force + bob * sine * (length * spin**2 + gravity * cosine)
        acceleration = pull / (cart + bob * sine**2)
        return speed, spin, acceleration, -(acceleration * cosine + gravity * sine) / length

    goal, most = np.array([1, np.pi, 0, 0, 0]), np.array([2, INF, INF, INF, 10])
    guess = np.outer(np.linspace(0, 1, knots), goal)
    return _collocated(rates, lambda *z: z[-1] ** 2, 2, guess, (-most, most), [first, goal[:4]])


def van_der_pol(knots: int) -> Large:
    """An oscillator is brought to rest by a limited control, with a limit on one state."""
    rates = lambda a, b, control: ((1 - b**2) * a - b + control, a)
    reach, ends = ([-0.25, -INF, -1], [INF, INF, 1]), [[0, 1], [np.nan, np.nan]]
    return _collocated(
        rates, lambda *z: sum(s**2 for s in z), 10, np.zeros((knots, 3)), reach, ends
    )


def lander(knots: int) -> Large:
    """A soft landing on the Moon in 100 s, in metres, kilograms and newtons."""
    rates = lambda height, speed, mass, thrust: (speed, thrust / mass - 1.62, -thrust / 3050)
    guess = np.linspace([2400, -45, 9000, 0], [0, 0, 9000, 0], knots)
    reach, ends = ([0, -INF, 7000, 0], [INF, INF, INF, 45e3]), [guess[0, :3], [0, 0, np.nan]]
    return _collocated(rates, lambda *z: z[-1] ** 2, 100, guess, reach, ends)


def chain(links: int) -> Large:
    """Links of equal length hang between two points, from a start on the line between them."""
    joints = lambda x: jnp.concatenate([np.zeros((1, 2)), x.reshape(-1, 2), np.array([[1, 0.3]])])
    squares = lambda x: (jnp.diff(joints(x), axis=0) ** 2).sum(1)
    guess = np.linspace([0, 0], [1, 0.3], links + 1)[1:-1]
    guess[:, 1] -= guess[:, 0] * (1 - guess[:, 0])
    square = (1.6 / links) ** 2
    return _with_limits(lambda x: x[1::2].sum(), squares, (guess, -INF, INF), square, square)


def electrons(count: int) -> Large:
    """Thomson's problem: charges on a sphere, whose rotations are a redundancy."""
    first, second = np.triu_indices(count, 1)
    gaps = lambda places: jnp.linalg.norm(places[first] - places[second], axis=1)
    guess = np.random.default_rng(0).normal(size=(count, 3))
    squares = lambda x: (x.reshape(-1, 3) ** 2).sum(1)
    return _with_limits(
        lambda x: (1 / gaps(x.reshape(-1, 3))).sum(), squares, (guess, -INF, INF), 1, 1
    )


def isotonic(size: int) -> Large:
    """The nearest rising sequence to a noisy one."""
    data = np.linspace(0, 3, size) + np.random.default_rng(0).normal(size=size)
    return _with_limits(lambda x: ((x - data) ** 2).sum(), jnp.diff, (data, -INF, INF), 0, INF)
