"""The subproblem of Fletcher's Sℓ1QP (Nocedal and Wright, section 18.5), in scaled units:

    min over d, max over λ, of  gᵀd + ½ dᵀBd − λᵀ(Jd − z) − ½ δ λ²

with d in a finite box, z between the limits, and |λ| <= ν. So it has a solution even where the
linearised constraints have none. δ λ is of the size of rounding. It picks the least multipliers
where constraints are dependent.

The last step's active set mostly solves it at once, or after a few exchanges. If not, an
interior-point method finds the set.
"""

from typing import Any, NamedTuple

import jax

from jaxbox._core import control, trees
from jaxbox._core.arrays import xp
from jaxbox._linalg.factors import product
from jaxbox._solvers.constrained import kkt
from jaxbox._solvers.constrained.iterate import peak

_FEW, _MOST_IDLE, _MOST_ITERATIONS = 8, 5, 50
_TO_BOUNDARY = 0.995
SATURATED = 2
"""In `ActiveSet.rows`: the constraint cannot be met, and its multiplier is ±ν."""


class ActiveSet(NamedTuple):
    """−1 at the lower end, 1 at the upper, and else 0."""

    variables: jax.Array
    rows: jax.Array


class Subproblem(NamedTuple):
    gradient: jax.Array
    hessian: kkt.LowRank | kkt.Dense
    jacobian: jax.Array
    lower: jax.Array
    upper: jax.Array
    low: jax.Array
    high: jax.Array
    """These two limit Jd."""
    penalty: jax.Array
    """ν."""
    damping: jax.Array
    """δ."""

    def slopes(self, d: jax.Array, multipliers: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The derivative by d; and what must lie between the limits, which is about Jd."""
        by_step = self.gradient + self.hessian.times(d) - product(multipliers, self.jacobian)
        return by_step, product(self.jacobian, d) + self.damping * multipliers


class Answer(NamedTuple):
    step: jax.Array
    multipliers: jax.Array
    active: ActiveSet


def _sign(below: jax.Array, above: jax.Array) -> jax.Array:
    return xp.where(below, -1, above.astype(xp.int32))


def _exchanged(qp: Subproblem, system: Any, active: ActiveSet) -> tuple[Answer, ActiveSet]:
    """The solution if `active` is right, and the set that it calls for (Hintermüller et al.)."""
    (variables, rows), dtype = active, qp.gradient.dtype
    is_held, is_equality = (variables != 0) | (qp.lower == qp.upper), qp.low == qp.high
    is_saturated, side = xp.abs(rows) == SATURATED, xp.sign(rows).astype(dtype)
    is_tight = ~is_saturated & ((rows != 0) | is_equality)
    limit = xp.where(rows > 0, qp.high, qp.low)

    d = trees.masked(is_held, xp.where(variables > 0, qp.upper, qp.lower))
    multipliers = trees.masked(is_saturated, -side * qp.penalty)
    slope, z = qp.slopes(d, multipliers)
    solve = system(kkt.HELD * is_held.astype(dtype), xp.where(is_tight, qp.damping, kkt.HELD))
    more = solve(trees.masked(~is_held, -slope), trees.masked(is_tight, limit - z))
    d, multipliers = (
        d + trees.masked(~is_held, more[0]),
        multipliers + trees.masked(is_tight, more[1]),
    )

    slope, z = qp.slopes(d, multipliers)
    rounding, sizes = 8 * xp.finfo(dtype).eps, xp.abs(qp.jacobian)
    noise = rounding * (xp.abs(qp.gradient) + product(xp.abs(multipliers), sizes))
    leaves = (variables.astype(dtype) * slope > noise) & (qp.lower < qp.upper)
    variables = xp.where(
        is_held, trees.masked(~leaves, variables), _sign(d < qp.lower, d > qp.upper)
    )
    slack = rounding * product(sizes, xp.abs(d)) + qp.damping / 8
    overflow = SATURATED * _sign(multipliers > qp.penalty, multipliers < -qp.penalty)
    if_tight = xp.where(overflow != 0, overflow, rows)
    if_tight = trees.masked(is_equality | (side * multipliers <= 0), if_tight)
    if_saturated = xp.where(side * (z - limit) >= 0, rows, xp.sign(rows))
    if_loose = _sign(z < qp.low - slack, z > qp.high + slack)
    rows = xp.where(is_tight, if_tight, xp.where(is_saturated, if_saturated, if_loose))
    return Answer(d, multipliers, active), ActiveSet(variables, rows)


def _by_active_sets(qp: Subproblem, system: Any, guess: Answer) -> tuple[Answer, jax.Array]:
    """The solution and True; or, once the exchanges cease to grow fewer, `guess` and False."""

    def turn(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        _, old, last, idle = carry
        answer, new = _exchanged(qp, system, old)
        count = xp.sum(xp.concatenate(new) != xp.concatenate(old), dtype=xp.int32)
        count = xp.where(trees.all_finite(answer[:2]), count, most)
        idle = xp.where(4 * count > 3 * last, idle + 1, idle)
        idle = xp.where(count > last + _FEW, _MOST_IDLE, idle)
        return trees.select(count == 0, answer, guess), new, count, idle

    most = xp.int32(2 * sum(qp.jacobian.shape))
    goes_on = lambda carry: (carry[2] > 0) & (carry[3] < _MOST_IDLE)
    found = control.while_loop(goes_on, turn, (guess, guess.active, most, xp.int32(0)))
    return found[0], found[2] == 0


def _by_interior_points(qp: Subproblem, system: Any) -> Answer:
    """Mehrotra's predictor-corrector method on w = (d, z, λ), whose box has two rows of gaps."""
    dtype, size, count = qp.gradient.dtype, len(qp.gradient), len(qp.low)
    parts = lambda w: xp.split(w, [size, size + count])
    eps, penalty = xp.finfo(dtype).eps, xp.full_like(qp.low, qp.penalty)
    reach = product(xp.abs(qp.jacobian), xp.maximum(-qp.lower, qp.upper))
    reach = 2 * (reach + qp.damping * penalty)
    low, high = xp.clip(qp.low, -2 * reach, reach), xp.clip(qp.high, -reach, 2 * reach)
    ends = xp.stack(
        [xp.concatenate([qp.lower, low, -penalty]), xp.concatenate([qp.upper, high, penalty])]
    )
    moves, signs = ends[0] < ends[1], xp.array([[1], [-1]], dtype)
    mean = lambda products: (
        xp.sum(xp.where(moves[None], products, 0)) / (2 * xp.sum(moves, dtype=dtype))
    )

    def slopes(w: jax.Array) -> jax.Array:
        d, z, multipliers = parts(w)
        by_step, outputs = qp.slopes(d, multipliers)
        return xp.concatenate([by_step, multipliers, outputs - z])

    def turn(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        w, gaps, duals, _, turns = carry
        stiffness = xp.where(moves, xp.minimum(xp.sum(duals / gaps, 0), kkt.HELD), kkt.HELD)
        (of_d, of_z, of_multipliers), slope = parts(stiffness), slopes(w)
        solve = system(of_d, xp.minimum(qp.damping + of_multipliers + 1 / of_z, kkt.HELD))

        def direction(is_corrector: jax.Array, last: tuple[Any, ...]) -> tuple[Any, ...]:
            _, gap_step, dual_step, length = last
            now = mean(gaps * duals)
            centre = (
                now * (mean((gaps + length * gap_step) * (duals + length * dual_step)) / now) ** 3
            )
            aim = xp.where(is_corrector > 0, centre - length * gap_step * dual_step, 0) / gaps
            first, by_z, second = parts(trees.masked(moves, xp.sum(signs * aim, 0) - slope))
            d, multipliers = solve(first, second + by_z / of_z)
            z = product(qp.jacobian, d) + (qp.damping + of_multipliers) * multipliers - second
            z = xp.where(of_z * of_multipliers > 1, (by_z - multipliers) / of_z, z)
            step = trees.masked(moves, xp.concatenate([d, z, multipliers]))
            gap_step = signs * step[None]
            dual_step = xp.where(moves[None], aim - duals - duals / gaps * gap_step, 0)
            fastest = xp.max(xp.maximum(-gap_step / gaps, -dual_step / duals))
            return step, gap_step, dual_step, _TO_BOUNDARY / xp.maximum(fastest, _TO_BOUNDARY)

        blank = xp.zeros_like(w), xp.zeros_like(gaps), xp.zeros_like(gaps), xp.zeros((), dtype)
        step, gap_step, dual_step, length = control.repeat(2, direction, blank)
        # Tapia's indicator: an end is active if its gap shrinks faster than its dual.
        is_at = (
            (gap_step / gaps < dual_step / duals) & (gap_step < -gaps / 4) & (gaps <= gaps[::-1])
        )
        new = w + length * step, gaps + length * gap_step, duals + length * dual_step
        is_sound = trees.all_finite(new)
        new = trees.select(is_sound, (*new, _sign(*is_at)), carry[:4])
        return *new, xp.where(is_sound, turns + 1, _MOST_ITERATIONS)

    w = (ends[0] + ends[1]) / 2
    gaps = xp.where(moves[None], signs * (w[None] - ends), 1)
    slope = trees.masked(moves, slopes(w))
    duals = xp.maximum(signs * slope[None], 0) + (peak(slope * gaps[0]) + eps**2) / gaps
    least = eps * peak(qp.upper - qp.lower) / 100
    goes_on = lambda c: (mean(c[1] * c[2]) > least) & (c[4] < _MOST_ITERATIONS)
    start = w, gaps, duals, xp.zeros(len(w), xp.int32), xp.int32(0)
    w, _, _, sides, _ = control.while_loop(goes_on, turn, start)

    (d, _, multipliers), (variables, rows, saturated) = parts(w), parts(sides)
    rows = xp.where(saturated != 0, -SATURATED * saturated, rows)
    rows = xp.where((low == high) & (rows == 0), _sign(multipliers > 0, multipliers <= 0), rows)
    rows = trees.masked(xp.isfinite(xp.where(rows > 0, qp.high, qp.low)), rows)
    d = xp.where(variables == 0, d, xp.where(variables > 0, qp.upper, qp.lower))
    return Answer(d, trees.masked(rows != 0, multipliers), ActiveSet(variables, rows))


def solved(qp: Subproblem, active: ActiveSet) -> Answer:
    system, rough = (kkt.systems(qp.hessian, qp.jacobian, is_rough) for is_rough in (False, True))

    def attempt(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        guess, _, attempts = carry
        guess = control.when(attempts > 0, lambda _: _by_interior_points(qp, rough), guess)
        return *_by_active_sets(qp, system, guess), attempts + 1

    guess = Answer(xp.zeros_like(qp.gradient), xp.zeros_like(qp.low), active)
    goes_on = lambda carry: ~carry[1] & (carry[2] < 2)
    return control.while_loop(goes_on, attempt, (guess, xp.bool(False), xp.int32(0)))[0]
