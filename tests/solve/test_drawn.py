"""The manual's promises, on problems that no one chose. `benchmarks.drawn` takes other seeds."""

import collections
import functools

import numpy as np
import pytest

from benchmarks.drawn import judge, problems, solvers, wells

# The suite turns these off, but they decide the rounding that users get.
OPTIMISED = {"xla_backend_optimization_level": 3, "xla_llvm_disable_expensive_passes": False}
slow = functools.partial(pytest.param, marks=pytest.mark.slow)


@functools.cache
def solver(name):
    return solvers.by_jaxbox(name, compiler_options=OPTIMISED)


@pytest.fixture(autouse=True)
def _overflow_is_no_fault():
    with np.errstate(all="ignore"):
        yield


def outcomes(name, size, dtype, count, **traits):
    found = collections.defaultdict(list)
    for number in range(count):
        rng = np.random.default_rng([size, number])
        problem = problems.draw(rng, size, dtype, **solvers.traits_for(name, rng) | traits)
        found[judge.outcome_of(problem, solver(name)(problem))].append((number, problem.traits))
    return found


def assert_truthful(found, least_share):
    assert not found[judge.OUTSIDE]
    assert not found[judge.SILENT]
    right = sum(len(found[outcome]) for outcome in judge.TRUTHFUL)
    assert right >= least_share * sum(map(len, found.values())), found.keys()


@pytest.mark.parametrize(
    ("name", "size", "dtype", "count"),
    [
        ("minimize", 5, np.float32, 200),
        pytest.param("minimize", 20, np.float64, 100, marks=pytest.mark.long),
        slow("least_squares", 5, np.float32, 100),
        slow("minimize", 2, np.float64, 300),
        slow("minimize", 100, np.float32, 20),
        slow("fun=None", 5, np.float64, 200),
        slow("least_squares", 13, np.float64, 100),
    ],
)
def test_no_answer_is_silently_wrong_and_nearly_all_are_right(name, size, dtype, count):
    assert_truthful(outcomes(name, size, dtype, count), 0.95)


@pytest.mark.long
def test_a_faint_slope_far_out_is_not_taken_for_rounded_data():
    traits = {"shape": "ill-conditioned", "start": "far in one"}
    assert_truthful(outcomes("minimize", 5, np.float32, 200, **traits), 0.9)


@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "size", "dtype", "number"), [("minimize", 2, "f8", 56), ("fun=None", 5, "f4", 37)]
)
def test_a_faint_or_saturated_direction_is_no_redundancy(name, size, dtype, number):
    rng = np.random.default_rng([27182, size, np.dtype(dtype).itemsize, number])
    problem = problems.draw(rng, size, np.dtype(dtype).type, **solvers.traits_for(name, rng))
    end = solvers.on_numpy(name)(problem)
    assert not (end.success and end.is_marked)


@pytest.mark.long
def test_a_step_onto_a_plateau_keeps_no_hessian_from_before():
    rng = np.random.default_rng([16180, 5, 4, 91])
    problem = problems.draw(rng, 5, np.float32, **solvers.traits_for("least_squares", rng))
    end = solvers.on_numpy("least_squares")(problem)
    assert judge.outcome_of(problem, end) in judge.TRUTHFUL


@pytest.mark.parametrize("name", ["Adam", slow("astr1b"), slow("trinf")])
@pytest.mark.long
def test_a_slow_method_is_truthful_in_any_units_and_right_in_its_own(name):
    assert_truthful(outcomes(name, 2, np.float32, 40), 0.75)
    own = {"units": "plain", "start": "near", "shape": "regular"}
    assert_truthful(outcomes(name, 2, np.float32, 40, **own), 0.95)


@pytest.mark.parametrize("shape", ["redundant", "saddle"])
def test_the_hessian_is_whole_beyond_a_dozen_variables(shape):
    traits = {"shape": shape, "start": "near", "box": "none", "centre": "plain"}
    assert_truthful(outcomes("minimize", 20, np.float64, 20, **traits), 1)


@pytest.mark.parametrize("name", ["minimize", slow("least_squares")])
@pytest.mark.long
def test_numpy_and_the_compiled_loop_agree(name):
    for number in range(25):
        rng = np.random.default_rng([1, number])
        shape = str(rng.choice(["regular", "valley", "redundant", "saddle"]))
        traits = {"shape": shape, "start": "near", "family": "quartic"}
        problem = problems.draw(rng, 5, np.float32, **traits)
        ends = solver(name)(problem), solvers.on_numpy(name)(problem)
        assert [judge.outcome_of(problem, end) for end in ends] == [judge.RIGHT] * 2, number
        if shape == "regular":
            np.testing.assert_allclose(*(end.x / problem.data.units for end in ends), 1e-6, 1e-5)


@pytest.mark.long
@pytest.mark.parametrize("name", ["minimize", "least_squares"])
def test_a_bound_across_a_faint_slope_makes_no_redundancy_of_it(name):
    """Far out on Huber's straight tails, several directions have no curvature."""
    for number in range(1500):
        rng = np.random.default_rng([5, number])
        problem = problems.draw(rng, 5, np.float32, shape="ill-conditioned", start="far")
        if {"Huber", "far off", "positive"} <= set(problem.traits.values()):
            end, least = solver(name)(problem), problem.data.constant**2 / 2
            excess = judge.smooth_part(judge.plain(end.x, problem.data), problem.data)[0]
            # An unmarked success is judged by `x`. Marks promise only a value within rounding.
            is_level = end.is_marked and excess <= 16 * np.finfo(np.float32).eps * least
            assert judge.outcome_of(problem, end) != judge.SILENT or is_level, number


@pytest.mark.slow
def test_a_bound_through_a_saddle_does_not_hold_a_fit_there():
    traits = {"shape": "saddle", "start": "zero", "centre": "zero", "box": "degenerate"}
    assert_truthful(outcomes("least_squares", 5, np.float32, 100, **traits), 0.95)


@pytest.mark.long
def test_a_start_in_a_well_ends_there_as_often_as_with_scipy():
    rng = np.random.default_rng(0)
    drawn = [wells.draw(rng, 5, np.float32, units) for units in ["plain", "random"] * 50]
    ours, theirs = (
        sum(wells.stays(problem, solve(problem).x) for problem in drawn)
        for solve in (solver("minimize"), solvers.by_scipy)
    )
    assert ours >= theirs


def test_the_judge_tells_each_kind_of_end():
    def outcome(shape, offset=0.0, **facts):
        traits = {"shape": shape, "box": "none", "units": "plain", "family": "quartic"}
        problem = problems.draw(np.random.default_rng(0), 3, np.float64, **traits)
        end = judge.End(problem.data.centre + offset, True, False, "", 1, False)
        return judge.outcome_of(problem, end._replace(**facts))

    assert outcome("regular") == outcome("redundant", is_marked=True) == judge.RIGHT
    assert outcome("regular", offset=1e-3) == outcome("saddle") == judge.SILENT
    assert outcome("regular", is_marked=True) == outcome("regular", success=False) == judge.DOUBTED
    assert outcome("regular", offset=1e-3, success=False) == judge.FAILED
    assert outcome("redundant") == judge.MISLABELLED
    assert outcome("regular", left_the_box=True) == judge.OUTSIDE
