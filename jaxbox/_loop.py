"""The driver's loop."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import lax

from jaxbox import _bounds, _box, _history, _mesh, _resume, _run, _tree
from jaxbox._bounds import Box
from jaxbox._method import find_verdict
from jaxbox._objective import Key, Objective, fresh_key
from jaxbox._progress import Progress
from jaxbox._result import Result, Status
from jaxbox._run import RUNNING, Run
from jaxbox._tree import Tree

_GRADIENT, _VALUE, _METHOD, _RESULT = range(4)


def _key_for(key: Key, step: jax.Array, purpose: int) -> Key:
    """Keys depend on the step alone, so a resumed run draws what an unbroken one would."""
    return fresh_key(key, 4 * step + purpose)


def gradient_key(key: Key, step: jax.Array) -> Key:
    return _key_for(key, step, _GRADIENT)


@dataclasses.dataclass(frozen=True)
class _Solver:
    objective: Objective
    method: optax.GradientTransformationExtraArgs
    box: Box
    key: Key
    tol: jax.Array
    last_step: jax.Array
    guarded: bool
    """Whether points above the start's value are refused."""
    progress: Progress | None

    def _update(
        self, step: jax.Array, value: jax.Array, gradient: Tree, state: Any, x: Tree
    ) -> Any:
        value_fn, grad_fn = self.objective.for_methods(self.box, _key_for(self.key, step, _METHOD))
        try:
            updates, new_state = self.method.update(gradient, state, x, grad_fn=grad_fn)
        except TypeError:
            # Only so does a transformation tell that it needs values, or refuses `grad_fn`.
            if self.objective.fun is None:
                raise
            if not self.objective.gradient_brings_value:
                value = self.objective.value(x, _key_for(self.key, step, _VALUE))[0]
            updates, new_state = self.method.update(
                gradient, state, x, value=value, grad=gradient, value_fn=value_fn
            )
        return updates, _tree.cast_like(new_state, state)

    def step(self, run: Run, watchful: jax.Array | bool) -> Run:
        step = run.num_steps + 1
        value, gradient = self.objective.gradient(run.next_x, gradient_key(self.key, step))
        has_value: bool | jax.Array = self.objective.gradient_brings_value
        if self.guarded and not has_value:
            look = lambda: self.objective.value(run.next_x, self.key)[0]
            value, has_value = lax.cond(watchful, look, lambda: value), watchful
        if self.guarded:
            at_start = (run.best.draw < 0) & has_value
            run = run._replace(ceiling=jnp.where(at_start, _run.ceiling_above(value), run.ceiling))
        run = _run.advance(
            run,
            gradient,
            value,
            lambda *inputs: self._update(step, value, *inputs),
            self.box,
            self.tol,
            has_value=has_value,
            noisy=self.objective.noisy_gradient,
        )
        run = run._replace(num_grads=run.num_grads + _line_search_gradients(run.method))
        if self.progress:
            self.progress.show(run.num_steps, self.last_step, run.best.criticality)
        return run

    def iterate(self, run: Run, watchful: jax.Array | bool = False) -> Run:
        def unfinished(run: Run) -> jax.Array:
            has_budget = (run.num_steps < self.last_step) | (run.best.draw < 0)
            return (run.status == RUNNING) & has_budget

        return lax.while_loop(unfinished, lambda run: self.step(run, watchful), _mesh.adopt(run))

    def iterate_below_start(self, run: Run) -> Run:
        """For when values cost extra: looks at two, and only if they disappoint at every one."""
        value_at = lambda x: self.objective.value(x, self.key)[0]
        start = run.best.x
        start_value = value_at(start)
        ceiling = jnp.where(run.best.draw < 0, _run.ceiling_above(start_value), run.ceiling)

        def attempt(carry: tuple[Run, jax.Array, jax.Array]) -> tuple[Run, jax.Array, jax.Array]:
            run, watchful, _ = carry
            run = self.iterate(run, watchful)
            value = value_at(run.best.x)
            again = ~watchful & ~(jnp.isfinite(value) & (value <= ceiling))
            anew = self._restarted(run, start)
            run = run._replace(best=run.best._replace(objective=value))
            return _tree.select(again, anew, run), jnp.bool(True), again

        first = _mesh.adopt((run._replace(ceiling=ceiling), jnp.bool(False), jnp.bool(True)))
        return lax.while_loop(lambda carry: carry[2], attempt, first)[0]

    def _restarted(self, run: Run, x: Tree) -> Run:
        """A new run from `x` that keeps the counts. With no step left, it only evaluates `x`."""
        anew = _run.begin(x, init_state(self.method, x), run.history)
        num_steps = jnp.minimum(run.num_steps, self.last_step - 1)
        return anew._replace(num_steps=num_steps, num_grads=run.num_grads)

    def resume(self, run: Run) -> Run:
        x = _box.clip(run.best.x, self.box)
        value, gradient = self.objective.gradient(x, gradient_key(self.key, run.best.draw))
        if self.guarded and not self.objective.gradient_brings_value:
            value = self.objective.value(x, self.key)[0]
        best = _run.Sample(x, gradient, value, _box.chi_norm(gradient, x, self.box), run.best.draw)
        # What the method has learnt of one problem would mislead it on another.
        goes_on = self.objective.noisy_gradient | _resume.is_same_problem(run.best, best)
        run = _resume.refreshed(run, best, self.box, self.tol, self.guarded)
        return _tree.select(goes_on & (best.criticality < jnp.inf), run, self._restarted(run, x))


def _line_search_gradients(state: Any) -> Any:
    """Optax's zoom line search takes a gradient at each of its own steps."""
    is_zoom = lambda node: isinstance(node, optax.ZoomLinesearchInfo)
    infos = filter(is_zoom, jax.tree.leaves(state, is_leaf=is_zoom))
    return sum(jnp.asarray(info.num_linesearch_steps, jnp.int32) for info in infos)


def init_state(method: optax.GradientTransformationExtraArgs, x: Tree) -> Any:
    """With strong types, which a loop's carry needs."""
    state = method.init(x)
    return _tree.cast_like(state, state)


def solve(
    objective: Objective,
    method: optax.GradientTransformationExtraArgs,
    x0: Tree,
    box: Box,
    key: Key,
    tol: jax.Array,
    max_steps: jax.Array,
    state: Run | None,
    history: int,
    progress: bool,
) -> Result:
    valid = _bounds.is_valid(box)
    box = Box(
        jax.tree.map(lambda low: jnp.where(valid, low, -jnp.inf), box.lower),
        jax.tree.map(lambda high: jnp.where(valid, high, jnp.inf), box.upper),
    )
    x0 = _box.clip(x0, box)
    finite_start = _tree.every(jax.tree.map(jnp.isfinite, x0)) | (state is not None)
    x0 = _box.clip(_tree.finite_part(x0), box)
    record = _history.empty(history, _tree.working_dtype(x0)) if history else None
    run = _run.begin(x0, init_state(method, x0), record)
    if state is not None:
        run = _resume.checked(state, run)

    budget = jnp.where(valid & finite_start, jnp.maximum(max_steps, 0), 0)
    taken = jnp.maximum(run.num_steps, 0)
    last_step = taken + jnp.minimum(budget, jnp.iinfo(jnp.int32).max - 1 - taken)
    tries_points = find_verdict(run.method) is not None
    guarded = tries_points and objective.fun is not None and not objective.noisy_value
    bar = Progress() if progress else None
    solver = _Solver(objective, method, box, key, tol, last_step, guarded, bar)
    if state is not None:
        run = solver.resume(run)
    looks_twice = guarded and not objective.gradient_brings_value
    run = solver.iterate_below_start(run) if looks_twice else solver.iterate(run)
    best = run.best
    if bar:
        bar.close(run.num_steps, last_step, best.criticality)

    value, aux = best.objective, None
    known = looks_twice or objective.gradient_brings_value
    if not known or objective.has_aux:
        purpose = _GRADIENT if objective.gradient_brings_value else _RESULT
        value, aux = objective.value(best.x, _key_for(key, best.draw, purpose))
    status = _run.final_status(run, x0, value, tol)
    defined = finite_start & (jnp.isfinite(value) | (objective.fun is None))
    status = jnp.where(defined, status, Status.NON_FINITE.value)
    status = jnp.where(valid, status, Status.INVALID_BOUNDS.value)
    return Result(
        x=best.x,
        value=value,
        grad=best.gradient,
        criticality=jnp.where(valid, best.criticality, jnp.nan),
        status=status,
        success=status == Status.SUCCESS.value,
        num_steps=run.num_steps,
        num_grads=run.num_grads,
        state=run,
        aux=aux,
        history=run.history,
    )
