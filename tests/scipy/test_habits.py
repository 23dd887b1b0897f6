"""What the users of SLSQP and trust-constr take for granted."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import jaxqn

pytestmark = pytest.mark.long
ON_DISC = np.array([1, 2]) / 5**0.5


def disc(x):
    return 1 - x @ x


DISC = {"type": "ineq", "fun": disc}


def solve(constraints=DISC, fun=lambda x: (x[0] - 1) ** 2 + (x[1] - 2) ** 2, x0=(0.5, 0.5), **options):
    return optimize.minimize(fun, x0, method=jaxqn.scipy.method, constraints=constraints, **options)


def test_ftol_is_absolute():
    wide = {"type": "ineq", "fun": lambda x: disc(x) + 9}
    result = solve(wide, lambda x: optimize.rosen(x) + 1e6, [-1.2, 1], options={"ftol": 1e-6})
    assert result.success and result.fun - 1e6 < 1e-5


def test_the_message_says_whether_f_is_level():
    assert "level" in solve((), lambda x: (x[0] - 3) ** 2 + 1).message
    assert "level" not in solve((), optimize.rosen).message + solve().message


def test_the_callbacks_of_trust_constr():
    states = []
    assert solve(callback=lambda x, state: states.append(state)).success
    assert [state.nit for state in states[:2]] == [1, 2] and states[-1].constr_violation < 1e-12
    assert_allclose(states[0].constr[0], disc(states[0].x))
    assert solve(callback=lambda x, state: True).nit == 1
    assert solve(callback=lambda intermediate_result: intermediate_result.nit == 2).nit == 2


@pytest.mark.parametrize("holder", [iter, np.array, lambda items: dict(enumerate(items)).values()])
def test_constraints_in_any_iterable_and_with_no_rows(holder):
    empty = {"type": "eq", "fun": lambda x: x[:0]}
    assert_allclose(solve(holder([empty, DISC])).x, ON_DISC, atol=1e-6)
    assert_allclose(solve(holder([empty])).x, [1, 2], atol=1e-6)
    assert_allclose(jaxqn.minimize(lambda x: x @ x, np.ones(2), constraints=holder([empty]), gtol=1e-9).x, 0, atol=1e-9)


def test_a_reused_buffer_and_a_step_of_its_own():
    out = np.zeros(1)

    def into_buffer(x):
        out[0] = disc(x)
        return out

    assert_allclose(solve(optimize.NonlinearConstraint(into_buffer, 0, np.inf)).x, ON_DISC, atol=1e-6)
    coarse = optimize.NonlinearConstraint(lambda x: round(disc(x), 4), 0, np.inf, finite_diff_rel_step=1e-2)
    assert_allclose(solve(coarse).x, ON_DISC, atol=1e-2)
