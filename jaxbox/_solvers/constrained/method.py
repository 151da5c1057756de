"""Trust-region SQP with an ℓ1 merit function: Fletcher's Sℓ1QP, with a second-order correction.

The merit function is f + Σ weight · excess. See Nocedal and Wright, Numerical Optimization,
sections 18.3 to 18.5.
"""

from collections.abc import Callable

import jax

from jaxbox._box.bounds import Box
from jaxbox._core import control, trees
from jaxbox._core.arrays import xp
from jaxbox._linalg.factors import product
from jaxbox._methods.protocol import Verdict
from jaxbox._solvers.constrained import convexity, hessian, kkt, scales, subproblem
from jaxbox._solvers.constrained.iterate import Accuracy, Iterate, norms, peak, quotient
from jaxbox._solvers.constrained.state import Proposal, SqpState
from jaxbox._solvers.constrained.subproblem import SATURATED, Answer, Subproblem

_ACCEPTABLE, _FAIR, _GOOD = 0.01, 0.25, 0.75
"""Ratios of the actual decrease to the predicted."""
_GROWTH, _WIDEST_RADIUS, _MOST_ROOM = 3, 100, 1e3
"""The last is the largest radius over the last step, which keeps the subproblem well scaled."""
_LEAST_RADIUS = 4
"""In steps that are as good as none."""
_FASTEST_FALL = 10
_FIRST_EXACT_RADIUS = 30
"""Newton's first step needs no guess of the curvature, and the scales may be too small for it."""
_MOST_EXTENT = 1e3
"""Over the scale that a limit calls for. Else a far start would make it as good as zero."""
_WEIGHT_PER_MULTIPLIER, _SETTLING_STEPS = 1.5, 20
_LEAST_WEIGHT = 0.01
"""That of a slack constraint, in scaled units, so that no step violates it wildly for free."""
_LEAST_TERMS = 0.01
_TO_REPELLING_BOUND = 0.9

Curvature = Callable[[jax.Array, jax.Array], jax.Array]
"""(x, multipliers) -> the Lagrangian's Hessian."""


def _easing(move: jax.Array, low: jax.Array, high: jax.Array) -> jax.Array:
    """The fall in the excess over these limits, on a move from 0."""
    needed = xp.clip(0, low, high)
    difference = xp.abs(needed) - xp.abs(move - xp.clip(move, low, high))
    # Far from the limits, the difference would round to zero.
    return xp.where(xp.abs(move) < xp.abs(needed), xp.sign(needed) * move, difference)


def _judged(
    state: SqpState, new: Iterate, box: Box, accuracy: Accuracy
) -> tuple[SqpState, jax.Array]:
    """The state with its verdict and radius; and whether to correct the rejected step."""
    old, proposal, step = state.point, state.proposal, new.x - state.point.x
    weights, predicted, length = proposal.weights, proposal.predicted, peak(step / state.units)
    easing = _easing(new.outputs - old.outputs, old.low - old.outputs, old.high - old.outputs)
    actual = old.objective - new.objective + xp.sum(weights * easing)
    change = hessian.of_lagrangian(new.slopes - old.slopes, state.multipliers)
    # By the trapezoid rule, which decides wherever the values cannot contradict it.
    estimated = predicted + (proposal.curvature - xp.sum(step * change)) / 2
    noise = state.value_noise(accuracy, weights)
    noise += 4 * accuracy.value * peak(scales.curvature_roots(step, change) * old.x) ** 2
    ratio = xp.where(xp.abs(actual - estimated) <= noise, estimated, actual) / predicted
    ratio = xp.where(new.is_finite & (predicted > 0) & ~xp.isnan(ratio), ratio, -xp.inf)
    accepted = new.is_finite & (proposal.is_forced | (ratio > _ACCEPTABLE))

    bent = new.excess() - old.excess(old.outputs + product(old.jacobian, step))
    corrects = (
        ~accepted & ~proposal.is_correction & (ratio + xp.sum(weights * bent) / predicted > _FAIR)
    )
    corrects &= peak(quotient(bent, norms(old.jacobian * state.units[None]))) < length / 2

    landed = (step != 0) & ((new.x == box.lower) | (new.x == box.upper)) & ~new.is_finite
    is_singular = landed & ~xp.all(xp.isfinite(new.slopes), 0)
    repelled = xp.where(xp.any(is_singular), is_singular, landed)

    shortened = length * xp.maximum(1 / (2 - 2 * xp.minimum(ratio, 0)), 0.1)
    shortened = xp.minimum(xp.where(xp.any(repelled), length, shortened), state.radius / 2)
    kept = xp.maximum(
        xp.minimum(state.radius, _MOST_ROOM * length),
        xp.where(ratio > _GOOD, _GROWTH, 1) * length,
    )
    radius = xp.where(accepted, xp.where(ratio > _FAIR, kept, length / 2), shortened)
    radius = xp.where(corrects | (accepted & proposal.is_forced), state.radius, radius)
    least = _LEAST_RADIUS * accuracy.step
    return state._replace(
        is_repelled=state.is_repelled | repelled,
        radius=xp.clip(radius, least, _WIDEST_RADIUS),
        gain=trees.masked(accepted & (actual > noise) & ~state.is_saturated, actual),
        verdict=Verdict(accepted, ~accepted & ~corrects & (radius <= least)),
    ), corrects


def _rescaled(state: SqpState, box: Box, given: jax.Array | None) -> SqpState:
    """Scales fall only by degrees, since a point may be near the origin by chance."""
    extent = xp.minimum(
        state.extent, _MOST_EXTENT * scales.by_limits(state.point, state.multipliers)
    )
    state = state._replace(extent=xp.maximum(extent, xp.abs(state.point.x)))
    fitted = state.fitting_scales(state.roots)
    # Scales that are too small to meet the constraints do not fall.
    known = xp.maximum(
        fitted, xp.where(state.is_saturated, state.scales, state.scales / _FASTEST_FALL)
    )
    is_unknown = (state.scales == 0) & (box.lower < box.upper)

    def guess(known: jax.Array) -> jax.Array:
        # A variable that has moved may have done so by rounding alone.
        has_moved = (state.point.x != 0) & xp.any(state.fitted > 0)
        moved = trees.masked(
            has_moved, xp.maximum(xp.abs(state.point.x), state.units / _FASTEST_FALL)
        )
        found = scales.guessed(xp.where(is_unknown, moved, known), state.point, box)
        found = found if given is None else xp.where(given > 0, given, found)
        return xp.where(is_unknown, found, known)

    known = control.when(xp.any(is_unknown), guess, known)
    # Near a singular bound, a function changes over the distance to it.
    x = state.point.x
    distance = xp.maximum(
        xp.minimum(x - box.lower, box.upper - x), xp.abs(x) * xp.finfo(x.dtype).eps ** 0.25
    )
    state = state._replace(scales=xp.where(state.is_repelled & (distance > 0), distance, known))
    return state._replace(
        fitted=xp.where(is_unknown | (fitted == 0), state.units, xp.minimum(fitted, state.units))
    )


def _is_futile(qp: Subproblem, answer: Answer) -> jax.Array:
    easing = _easing(product(qp.jacobian, answer.step), qp.low, qp.high)
    is_saturated = xp.any(xp.abs(answer.active.rows) == SATURATED)
    return is_saturated & (qp.penalty * xp.sum(easing) < peak(answer.step))


class _Scaled:
    """The problem in units in which the scales, and the length of each gradient, are 1."""

    def __init__(self, state: SqpState, box: Box, outputs: jax.Array) -> None:
        """The linearised constraints have these `outputs` at the accepted point."""
        self._state, self._box, self._outputs, self._units = state, box, outputs, state.units
        point, (step, changes) = state.point, state.secants.newest
        self._sizes = trees.masked(box.lower < box.upper, self._units)
        # A gradient may vanish, but then its change over a scale does not.
        bends = quotient(norms(changes * self._sizes[None]), norms(step / self._units))
        lengths = xp.maximum(norms(point.slopes * self._sizes[None]), bends)
        lengths = xp.where(lengths > 0, lengths, 1)
        self._unit, self._row_units = lengths[0], lengths[1:]
        self._prices = self._unit / self._row_units
        self._stiffness: jax.Array | float = 0
        self._room = [(side - point.x) / self._units for side in box]

    def _exact(self, matrix: jax.Array, jacobian: jax.Array) -> tuple[kkt.Dense, jax.Array]:
        """Also the stiffness that each row has got."""
        (point, _, active), sizes = self._state[:3], self._sizes
        is_tight = (point.low == point.high) | (active.rows != 0)
        is_tight &= xp.abs(active.rows) != SATURATED
        is_held = (active.variables != 0) & ((self._room[0] == 0) | (self._room[1] == 0))
        matrix = trees.finite_part(
            sizes[:, None] * (matrix + matrix.T) / 2 * (sizes / self._unit)[None]
        )
        matrix, stiffness = convexity.convexified(
            matrix, xp.where(is_tight[:, None], jacobian, 0), is_held
        )
        return kkt.Dense(matrix), xp.where(is_tight, stiffness, 0)

    def subproblem(self, accuracy: Accuracy, curvature: Curvature | None) -> Subproblem:
        state, point, rows = self._state, self._state.point, self._row_units
        last = xp.clip(state.multipliers / self._prices, -state.penalty, state.penalty)
        jacobian = point.jacobian * self._sizes[None] / rows[:, None]
        terms = xp.maximum(
            point.gross_outputs(xp.abs(point.x)) / rows,
            norms(jacobian) * xp.minimum(state.radius, 1),
        )
        rounding = 4 * accuracy.value * xp.maximum(terms, _LEAST_TERMS)
        lower, upper = (xp.where(state.is_repelled, _TO_REPELLING_BOUND * r, r) for r in self._room)
        matrix: kkt.LowRank | kkt.Dense
        if curvature is None:
            matrix = hessian.bfgs(state.secants, last * self._prices, self._units, self._unit)
        else:
            # The multipliers of constraints that cannot be met would swamp all other curvature.
            most = xp.where(state.is_saturated, state.weights, xp.inf)
            found = curvature(point.x, xp.clip(last * self._prices, -most, most))
            matrix, self._stiffness = self._exact(found, jacobian)
        return Subproblem(
            gradient=point.gradient * self._sizes / self._unit,
            hessian=matrix,
            jacobian=jacobian,
            lower=xp.maximum(lower, -state.radius),
            upper=xp.minimum(upper, state.radius),
            low=(point.low - self._outputs) / rows,
            high=(point.high - self._outputs) / rows,
            penalty=state.penalty,
            damping=rounding / xp.maximum(peak(last), 1),
        )

    def _weights(self, multipliers: jax.Array) -> jax.Array:
        """Powell's rule, but they fall ever more slowly, so that the method cannot cycle."""
        state, size = self._state, xp.abs(multipliers)
        decay = xp.minimum(0.5, _SETTLING_STEPS / (state.secants.total + 1).astype(size.dtype))
        old = xp.minimum(state.weights, state.penalty * self._prices)
        return xp.maximum(_WEIGHT_PER_MULTIPLIER * size, old + decay * (size - old))

    def with_answer(self, qp: Subproblem, answer: Answer) -> SqpState:
        state, point, (d, scaled, active) = self._state, self._state.point, answer
        x, (lower, upper) = point.x + d * self._units, self._box
        x = xp.where(d <= self._room[0], lower, xp.where(d >= self._room[1], upper, x))
        multipliers, is_saturated = scaled * self._prices, xp.abs(active.rows) == SATURATED
        remembered = self._weights(multipliers)
        least = trees.masked(point.is_slack(multipliers), _LEAST_WEIGHT * self._prices)
        weights = xp.where(is_saturated, xp.abs(multipliers), xp.maximum(remembered, least))

        # The subproblem's conditions give the decrease as a sum of terms that do not cancel.
        curvature = self._unit * xp.sum(d * qp.hessian.times(d))
        by_bounds = trees.masked(active.variables != 0, xp.abs(qp.slopes(d, scaled)[0] * d))
        linear = self._outputs + self._row_units * product(qp.jacobian, d)
        reached = xp.where(multipliers > 0, point.low, point.high)
        reached = xp.where(is_saturated | (multipliers == 0), linear, reached)
        by_rows = weights * (point.excess() - trees.masked(is_saturated, point.excess(linear)))
        by_rows = xp.maximum(by_rows - multipliers * (reached - self._outputs), 0)
        predicted = curvature / 2 + self._unit * xp.sum(by_bounds) + xp.sum(by_rows)
        shifted = scaled - self._stiffness * product(qp.jacobian, d)
        keeps = (point.low == point.high) | (shifted * scaled > 0)
        multipliers = xp.where(
            is_saturated, multipliers, trees.masked(keeps, shifted * self._prices)
        )
        is_futile, no = _is_futile(qp, answer), xp.bool(False)
        return state._replace(
            multipliers=trees.finite_part(multipliers),
            active=active,
            weights=xp.where(xp.any(is_saturated), state.weights, trees.finite_part(remembered)),
            proposal=Proposal(
                xp.clip(xp.where(xp.isnan(x), point.x, x), lower, upper),
                weights,
                predicted,
                curvature,
                is_futile,
                no,
                no,
            ),
        )


def advanced(
    state: SqpState,
    new: Iterate,
    box: Box,
    given_scales: jax.Array | None,
    accuracy: Accuracy,
    curvature: Curvature | None,
) -> SqpState:
    """Takes in the evaluation at the proposed point, and proposes the next."""
    old, last = state.point, state.proposal
    state, corrects = _judged(state, new, box, accuracy)
    secants = control.when(
        hessian.is_local(old, new), lambda s: s.with_step(old, new), state.secants
    )
    state = state._replace(point=trees.select(state.verdict.accepted, new, old), secants=secants)
    state = control.when(state.verdict.accepted, lambda s: _rescaled(s, box, given_scales), state)

    if curvature is not None:
        is_first = last.is_forced & (state.secants.total == 0)
        state = state._replace(radius=xp.where(is_first, _FIRST_EXACT_RADIUS, 1) * state.radius)
    bent = new.outputs - product(old.jacobian, new.x - old.x)
    scaled = _Scaled(state, box, xp.where(corrects, bent, state.point.outputs))
    qp = scaled.subproblem(accuracy, curvature)
    state = scaled.with_answer(qp, subproblem.solved(qp, state.active))
    predicted = xp.minimum(state.proposal.predicted, xp.where(corrects, last.predicted, xp.inf))
    return state._replace(
        proposal=state.proposal._replace(
            predicted=predicted,
            is_correction=corrects,
            is_futile=state.proposal.is_futile & ~corrects,
        )
    )
