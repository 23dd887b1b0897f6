"""Bad input is refused before compiling, with the cause and the mend."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxqn
from tests.support import START, rosenbrock
from tests.test_hard_inputs import cube_by_loop

CALLS = {
    "real scalar.*jnp.sum": {"fun": lambda x: x**2},
    "residuals of a fit, use jaxqn.least_squares": {"fun": lambda x: x},
    "'lm' fits residuals. Use jaxqn.least_squares": {"method": "lm"},
    "no option tol=. Pass gtol=": {"tol": 1e-6},
    "no option options=.*maxiter=100": {"options": {}},
    "Did you mean maxiter=": {"max_iter": 3},
    "l1 holds a negative": {"l1": [1, -1]},
    "x_scale must be positive": {"x_scale": 0},
    "real scalar.*real part": {"fun": lambda x: jax.lax.complex(x[0], x[1])},
    "real scalar.*floating": {"fun": jnp.argmax},
    "real scalar.*None": {"fun": lambda x: None},
    "has_aux=True": {"fun": lambda x: (x[0], x)},
    r"\(value, aux\)": {"has_aux": True},
    r"\(value, gradient\)": {"jac": True},
    "jac has shape": {"jac": lambda x: x[:1]},
    "jac must be": {"jac": "2-point"},
    'jac="forward"': {"fun": cube_by_loop, "x0": 1.0, "args": (2.0,)},
    "fun must be a function": {"fun": 3.0},
    "cannot trace.*jax.numpy": {"fun": lambda x: np.sin(x[0])},
    "cannot trace.*jnp.where": {"fun": lambda x: x[0] if x[0] > 0 else x[1]},
    "nothing to optimize": {"x0": {"act": jnp.tanh, "empty": np.zeros(0)}},
    "not frozen": {"frozen": True},
    "Did you mean 'lbfgs'": {"method": "lbgfs"},
    "'L-BFGS-B'. Did you mean 'lbfgs'": {"method": "L-BFGS-B"},
    "method must be a name": {"method": jaxqn.LBFGS},
    "line_search must be a LineSearch": {"line_search": "wolfe"},
    "Pass an instance": {"line_search": jaxqn.Armijo},
    "gtol must be at least 0": {"gtol": -1},
    "ftol must be at least 0, not nan": {"ftol": np.nan},
    "xtol must be a real scalar": {"xtol": np.ones(2)},
    "maxiter must be a whole number": {"maxiter": 2.5},
    "maxfev must be at least 1": {"maxfev": 0},
    "callback must be a function": {"callback": True},
    "concrete maxiter": {"trace": True, "maxiter": 10**9},
    'Use method="lbfgs"': {"x0": np.zeros(50_001), "method": "bfgsR"},
    "state must be": {"state": 3},
    "initial must be positive": {"method": jaxqn.BFGS(initial=-1.0)},
    "initial must be a positive number": {"method": jaxqn.BFGS(initial=np.ones(3))},
    "positive definite": {"method": jaxqn.BFGS(initial=np.array([[1.0, 2], [2, 1]]))},
    "crossed": {"bounds": (1, np.array([2, 0]))},
    "NaN": {"bounds": (np.nan, None)},
    "SciPy's list": {"bounds": [(0, 1), (2, 3)]},
    "could be SciPy's": {"bounds": ((0, None), (2, 3))},
    "must be a tuple": {"x0": np.zeros(3), "bounds": [(0, 1)] * 3},
    "jaxqn.Bounds": {"bounds": np.array([[0, 1], [2, 3]])},
    "lower bound has shape": {"bounds": (np.zeros(3), None)},
    "structure of x0": {"bounds": ({"a": 0}, None)},
    "no order": {"x0": 1j, "bounds": (0, 1)},
    "takes no bounds: CholeskyForm": {"bounds": (0, 1), "method": "bfgsR"},
    "takes no bounds: damping": {"bounds": (0, 1), "method": jaxqn.LBFGS(secant=jaxqn.PowellDamping())},
}


@pytest.mark.parametrize("message", CALLS)
def test_bad_call(message):
    with pytest.raises((TypeError, ValueError), match=message):
        jaxqn.minimize(**{"fun": rosenbrock, "x0": START, **CALLS[message]})


@dataclasses.dataclass(frozen=True)
class HoldsAnArray(jaxqn.Secant):
    weights: np.ndarray


PARTS = {
    "memory must be at least 1": lambda: jaxqn.LBFGS(memory=0),
    "memory must be a Python integer": lambda: jaxqn.LBFGS(memory=2.0),
    "must exceed c1": lambda: jaxqn.MoreThuente(c1=0.5, c2=0.4),
    "no formula for CholeskyForm": lambda: jaxqn.BFGS(form=jaxqn.CholeskyForm(), update=jaxqn.SR1Update()),
    "Use form=jaxqn.HessianForm": lambda: jaxqn.BFGS(update=jaxqn.PSBUpdate()),
    "may be indefinite": lambda: jaxqn.BFGS(update=jaxqn.SR1Update()),
    "needs positive curvature": lambda: jaxqn.BFGS(safeguard=jaxqn.AnyCurvature()),
    "a dense method has none": lambda: jaxqn.BFGS(scaling=jaxqn.DiagonalScaling()),
    "scales a whole matrix": lambda: jaxqn.LBFGS(scaling=jaxqn.RestrictedScaling()),
    "memory of at least 2": lambda: jaxqn.LBFGS(memory=1, policy=jaxqn.Merge()),
    "form must be a LimitedForm": lambda: jaxqn.LBFGS(form=jaxqn.CholeskyForm()),
    "when must be one of": lambda: jaxqn.Skip("never"),
    "must be hashable": lambda: jaxqn.BFGS(secant=HoldsAnArray(np.ones(2))),
    "ridge must lie": lambda: jaxqn.Implicit(ridge=-1),
}


@pytest.mark.parametrize("message", PARTS)
def test_meaningless_parts(message):
    with pytest.raises((TypeError, ValueError), match=message):
        PARTS[message]()


def test_state_from_elsewhere():
    state = jaxqn.minimize(rosenbrock, START, method="lbfgs", maxiter=2).state
    for message, changes in {
        "another method": {"method": "bfgs"},
        "shapes": {"x0": np.zeros(3)},
        "float32": {"x0": START.astype(np.float32)},
        "other options": {"method": jaxqn.LBFGS(memory=3)},
    }.items():
        with pytest.raises(ValueError, match=message):
            jaxqn.minimize(**{"fun": rosenbrock, "x0": START, "method": "lbfgs", "state": state, **changes})


def test_dense_method_takes_a_pinn_sized_problem():
    shapes = jax.eval_shape(lambda x: jaxqn.minimize(rosenbrock, x, method="ssbroyden").x, np.zeros(35_000))
    assert shapes.shape == (35_000,)
