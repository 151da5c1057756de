"""A function as a traced program and its constants, so that equal programs can share a compile."""

import collections
import functools
import threading
import weakref
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var

from jaxbox._core.snapshot import snapshot

_MOST_PROGRAMS = 256
# With more literals than this, equal ones share an argument.
_MOST_SEPARATE_LITERALS = 64


class _Lifter:
    """Copies a jaxpr, making inputs of the arrays and numbers in it that may be data."""

    def __init__(self, merges_literals: bool) -> None:
        self.equations: list[JaxprEqn] = []
        self.constants: dict[Var, Any] = {}
        self._merged: dict[Any, Var] | None = {} if merges_literals else None

    def _lift(self, value: Any, aval: Any) -> Var:
        variable = Var(aval)
        self.constants[variable] = value
        return variable

    def _literal(self, literal: Any, consumer: str) -> Literal | Var:
        value = np.asarray(literal.val, literal.aval.dtype)
        # Indices and exponents choose the algorithm, so XLA should see them.
        is_data = consumer != "pow" and jnp.issubdtype(value.dtype, jnp.inexact)
        if not (is_data or consumer in ("convert_element_type", "random_seed")):
            return literal
        if self._merged is None:
            return self._lift(value, literal.aval)
        identity = literal.aval, value.tobytes()
        if identity not in self._merged:
            self._merged[identity] = self._lift(value, literal.aval)
        return self._merged[identity]

    def copy(self, closed: ClosedJaxpr, inputs: Sequence[Any]) -> list[Any]:
        jaxpr = closed.jaxpr
        lifted = [
            self._lift(c, v.aval) for c, v in zip(closed.consts, jaxpr.constvars, strict=True)
        ]
        renamed = dict(zip((*jaxpr.constvars, *jaxpr.invars), (*lifted, *inputs), strict=True))
        for equation in jaxpr.eqns:
            name = equation.primitive.name
            operands = [
                self._literal(v, name) if isinstance(v, Literal) else renamed[v]
                for v in equation.invars
            ]
            if _is_jitted_closure(equation):
                outputs = self.copy(equation.params["jaxpr"], operands)
            else:
                outputs = [Var(v.aval) for v in equation.outvars]
                self.equations.append(equation.replace(invars=operands, outvars=outputs))
            renamed.update(zip(equation.outvars, outputs, strict=True))
        return [v if isinstance(v, Literal) else renamed[v] for v in jaxpr.outvars]


def _is_jitted_closure(equation: JaxprEqn) -> bool:
    """A `jax.jit` that holds data, and asks for nothing that inlining it would lose."""
    if equation.primitive.name != "jit" or not equation.params["jaxpr"].consts:
        return False
    shardings = (*equation.params["in_shardings"], *equation.params["out_shardings"])
    return not any(isinstance(sharding, jax.sharding.Sharding) for sharding in shardings)


def _lifted(closed: ClosedJaxpr) -> tuple[Jaxpr, list[Any]]:
    """A jaxpr whose first inputs are the constants, and their values."""
    source = closed.jaxpr
    literals = sum(isinstance(v, Literal) for equation in source.eqns for v in equation.invars)
    lifter = _Lifter(merges_literals=literals > _MOST_SEPARATE_LITERALS)
    outputs = lifter.copy(closed, source.invars)
    inputs, info = [*lifter.constants, *source.invars], source.debug_info.with_unknown_names()
    jaxpr = Jaxpr([], inputs, outputs, lifter.equations, source.effects, info, source.is_high)
    return jaxpr, list(lifter.constants.values())


class _Form:
    """All that a jaxpr computes, as a hashable key, but for its custom derivative rules."""

    def __init__(self, jaxpr: Any) -> None:
        self.rules: list[JaxprEqn] = []
        """The equations that have such a rule. Rules are closures, new at every trace."""
        constants = snapshot(*getattr(jaxpr, "consts", ())).tokens
        jaxpr = getattr(jaxpr, "jaxpr", jaxpr)
        inputs = (*jaxpr.constvars, *jaxpr.invars)
        self._numbers = {variable: number for number, variable in enumerate(inputs)}
        equations = tuple(map(self._equation, jaxpr.eqns))
        outputs = tuple(map(self._operand, jaxpr.outvars))
        self.key = constants, tuple(v.aval for v in inputs), equations, outputs
        del self._numbers

    def _operand(self, atom: Any) -> Any:
        if isinstance(atom, Literal):
            return atom.aval, np.asarray(atom.val).tobytes()
        return self._numbers[atom]

    def _equation(self, equation: JaxprEqn) -> Any:
        parameters = equation.params
        if equation.primitive.name.startswith(("custom_jvp", "custom_vjp")):
            self.rules.append(equation)
            parameters = {"call_jaxpr": parameters["call_jaxpr"]}
        operands = tuple(map(self._operand, equation.invars))
        for variable in equation.outvars:
            self._numbers[variable] = len(self._numbers)
        settings = tuple((name, self._setting(value)) for name, value in parameters.items())
        results = tuple(variable.aval for variable in equation.outvars)
        return equation.primitive, operands, settings, results, equation.ctx

    def _setting(self, value: Any) -> Any:
        if isinstance(value, Jaxpr | ClosedJaxpr):
            form = _form_of(value)
            self.rules += form.rules
            return form.key
        if isinstance(value, tuple | list):
            return tuple(map(self._setting, value))
        try:
            hash(value)
        except TypeError:
            return object()  # It cannot be compared, so it matches nothing.
        return value


_forms: weakref.WeakKeyDictionary[Any, _Form] = weakref.WeakKeyDictionary()


def _form_of(jaxpr: Any) -> _Form:
    if jaxpr not in _forms:
        _forms[jaxpr] = _Form(jaxpr)
    return _forms[jaxpr]


def _derivative_key(equation: JaxprEqn) -> Any:
    """What an equation's custom rule computes, seen by tracing a derivative through it."""

    def pull_back(*operands: Any) -> Any:
        apply = functools.partial(
            equation.primitive.bind, **equation.primitive.get_bind_params(equation.params)
        )
        closed_over = equation.params["num_consts"]
        outputs, backward = jax.vjp(
            functools.partial(apply, *operands[:closed_over]), *operands[closed_over:]
        )
        return backward(outputs)

    try:
        with equation.ctx.manager:
            return _Form(jax.make_jaxpr(pull_back)(*(v.aval for v in equation.invars))).key
    except Exception:  # The user's rule need not work where nothing differentiates it.
        return object()


class Program:
    """Called with its constants, then with the inputs of the function that it was traced from."""

    def __init__(self, jaxpr: Jaxpr, output_structure: Any) -> None:
        self.jaxpr, self._output_structure = jaxpr, output_structure
        self._form = _Form(jaxpr)

    def __call__(self, constants: list[Any], *inputs: Any) -> Any:
        outputs = jax.core.eval_jaxpr(self.jaxpr, [], *constants, *jax.tree.leaves(inputs))
        return jax.tree.unflatten(self._output_structure, outputs)

    @property
    def key(self) -> Any:
        return self._form.key, self._output_structure

    @functools.cached_property
    def _rule_keys(self) -> Callable[[int], Any]:
        rules = self._form.rules
        return functools.cache(lambda index: _derivative_key(rules[index]))

    def has_rules_of(self, other: "Program") -> bool:
        pairs = enumerate(zip(self._form.rules, other._form.rules, strict=True))
        return all(a is b or self._rule_keys(i) == other._rule_keys(i) for i, (a, b) in pairs)


_programs: collections.OrderedDict[Any, Program] = collections.OrderedDict()
_lock = threading.RLock()


def _shared(program: Program) -> Program:
    """An earlier program that computes the same, if there is one."""
    with _lock:
        known = _programs.pop(program.key, None)
        if known is not None and known.has_rules_of(program):
            program = known
        _programs[program.key] = program
        if len(_programs) > _MOST_PROGRAMS:
            _programs.popitem(last=False)
    return program


def trace(function: Callable[..., Any], *examples: Any) -> tuple[Program, list[Any]]:
    """The program and its constants. Functions that differ only in their data share a program."""
    closed, output = jax.make_jaxpr(function, return_shape=True)(*examples)
    jaxpr, constants = _lifted(closed)
    return _shared(Program(jaxpr, jax.tree.structure(output))), constants
