import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxqn
from jaxqn import Constraint, Status
from tests.constrained.cases import CASES, INF
from tests.support import spy

SOLVABLE = [name for name, case in CASES.items() if case.answers]
SIZE, COUNT = 4, 3


def padded(values, used, size, filler, dtype):
    return np.concatenate([np.broadcast_to(values, used), np.full(size - used, filler)]).astype(dtype)


@functools.cache
def any_case(method):
    """One program for all cases, each filled up with fixed variables and rows that have no limit."""

    def own(case, x):
        return x[: len(case.x0)]

    def rows(case, x):
        values = case.con(own(case, x))
        return jnp.stack([*values, *[0 * x[0]] * (COUNT - len(values))])

    fun, seen = spy(lambda x, k: jax.lax.switch(k, [lambda x, c=c: c.fun(own(c, x)) for c in CASES.values()], x))

    def con(x, k):
        return jax.lax.switch(k, [functools.partial(rows, case) for case in CASES.values()], x)

    @jax.jit
    def solve(k, x0, bounds, limits):
        return jaxqn.minimize(fun, x0, k, bounds=bounds, constraints=Constraint(con, *limits), method=method)

    return solve, seen


def solved(name, method, dtype):
    case, (solve, seen) = CASES[name], any_case(method)
    size, count = len(case.x0), len(case.con(np.ones(len(case.x0))))
    bounds = tuple(padded(side, size, SIZE, 0, dtype) for side in case.bounds)
    limits = padded(case.lower, count, COUNT, -INF, dtype), padded(case.upper, count, COUNT, INF, dtype)
    seen.clear()
    result = jax.device_get(solve(list(CASES).index(name), padded(case.x0, size, SIZE, 0, dtype), bounds, limits))
    assert all(np.all((bounds[0] <= x) & (x <= bounds[1])) for x, _ in seen)
    assert result.nfev == len(seen)
    return result, result.x[:size]


def assert_right(case, result, x, tolerance):
    assert result.success, result
    assert min(np.max(abs(x - answer)) for answer in case.answers) <= tolerance
    if case.multipliers:
        np.testing.assert_allclose(result.multipliers[: len(case.multipliers)], case.multipliers, rtol=30 * tolerance)


@pytest.mark.parametrize(
    "way",
    [
        pytest.param(("sqp", np.float32), id="sqp-float32"),
        pytest.param(("sqp", np.float64), id="sqp-float64", marks=pytest.mark.long),
        pytest.param(("auglag", np.float64), id="auglag-float64", marks=pytest.mark.long),
        pytest.param(("auglag", np.float32), id="auglag-float32", marks=pytest.mark.long),
        pytest.param(("interior", np.float64), id="interior-float64", marks=pytest.mark.long),
        pytest.param(("interior", np.float32), id="interior-float32", marks=pytest.mark.long),
    ],
)
def test_hard_inputs(way, subtests):
    method, dtype = way
    for name in SOLVABLE:
        with subtests.test(name):
            result, x = solved(name, *way)
            digits = 0.4 if method == "auglag" else 0.75
            assert_right(CASES[name], result, x, np.finfo(dtype).eps ** digits)
            assert method != "sqp" or result.nit <= CASES[name].most_steps

    with subtests.test("infeasible"):
        result, x = solved("infeasible", *way)
        assert result.status == Status.INFEASIBLE
        # No point violates both less than those on the diagonal between the disc and the half-plane.
        assert abs(x[0] - x[1]) < 1e-2 and 0.707 <= x[0] <= 1.5
        assert result.violation == pytest.approx(max(x @ x - 1, 3 - x.sum()), rel=1e-5)
    with subtests.test("cusp"):
        result, x = solved("cusp", *way)
        assert np.max(abs(x)) < np.finfo(dtype).eps ** (0.25 if method == "sqp" else 0.1) and result.nfev < 2000
    with subtests.test("failures"):
        assert solved("unbounded", *way)[0].status == Status.UNBOUNDED
        assert solved("NaN at the start", *way)[0].status == Status.NON_FINITE


@pytest.mark.long
@pytest.mark.parametrize("name", SOLVABLE)
def test_each_as_a_user_states_it(name, dtype):
    case = CASES[name]
    constraint = Constraint(lambda x: jnp.stack(case.con(x)), case.lower, case.upper)
    result = jaxqn.minimize(
        case.fun, np.array(case.x0, dtype), bounds=jaxqn.Bounds(*case.bounds), constraints=constraint
    )
    assert_right(case, result, np.asarray(result.x), np.finfo(dtype).eps ** 0.75)
