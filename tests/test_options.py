"""Every option of every front door is honoured, or refused by its name."""

import contextlib
import dataclasses
import inspect
import io
import re
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jaxqn
from jaxqn import Constraint, Implicit
from tests.support import START

pytestmark = pytest.mark.mixes_dtypes
DISC = Constraint(lambda x, *_: x @ x, upper=1)
PROBLEM = {"fun", "residuals", "x0", "x1", "args", "options", "keywords"}


def residuals(x, a=1.0):
    return jnp.stack([a - x[0], 10 * (x[1] - x[0] ** 2), 0.1 * x[1]])


def cost(x, a=1.0):
    return jnp.sum(residuals(x, a) ** 2)


def lowered(function):
    """The program, without the inputs that it does not read."""
    return jax.jit(function).lower(1.0).as_text()


def solved_by(front_door, fun, x0=START):
    def run(has_aux=False, **options):
        def solve(a):
            own = (lambda *args: (fun(*args), args[0])) if has_aux else fun
            return front_door(own, x0, (a,), **options, **({"has_aux": True} if has_aux else {}))

        return lowered(solve if "implicit" not in options else jax.grad(lambda a: solve(a).x.sum()))

    return run


def in_a_batch(fun, x0, args, in_axes=(0, None), **options):
    return jaxqn.minimize_batch(fun, x0, args, in_axes=in_axes, **options)


def stepwise(fun, x0, args, **options):
    solver = jaxqn.Solver(fun, **options)
    return solver.step(solver.init(x0, *args), *args)


def by_numpyro(**options):
    optimizer = jaxqn.numpyro.Minimize(**options)
    return lowered(lambda a: optimizer.eval_and_update(lambda x: (cost(x, a), None), optimizer.init(START)))


def by_jax_scipy(method="BFGS", tol=None, **options):
    return lowered(lambda a: jaxqn.scipy.minimize(cost, START, (a,), method=method, tol=tol, options=options))


def by_optax(make):
    def run(**options):
        opt = make(**options)
        return lowered(lambda a: opt.update(a * START, opt.init(START), START, value=a, value_fn=cost))

    return run


def by_scalar(**options):
    return lowered(lambda a: jaxqn.minimize_scalar(lambda x: jnp.cosh(x - a), 0.0, 0.5, **options))


def by_scipy(constraints=(), **options):
    """All that a caller can see of the solve."""
    points, printed = [], io.StringIO()
    own = {name: options.pop(name) for name in ("jac", "hess", "hessp", "bounds", "tol") if name in options}
    own |= {"callback": lambda x: points.append("callback")} if options.pop("callback", False) else {}
    if options.pop("workers", False):
        options["workers"] = lambda fun, items: points.append("map") or map(fun, items)

    def fun(x):
        points.append(x.tolist())
        return scipy.optimize.rosen(x)

    rows = {"type": "ineq", "fun": lambda x: 1 - x @ x} if constraints else ()
    with contextlib.redirect_stdout(printed):
        result = scipy.optimize.minimize(
            fun, START, method=jaxqn.scipy.method, constraints=rows, options=options, **own
        )
    return points, printed.getvalue(), sorted(result)


STEPS = {
    "method": "auglag", "line_search": jaxqn.Armijo(), "bounds": (-3, 3), "has_aux": True, "jac": "differences",
    "gtol": 1e-3, "ftol": 1e-3, "xtol": 1e-3, "maxiter": 7, "maxfev": 7, "frozen": np.array([True, False]),
    "x_scale": 3.0, "noise": 1e-3, "l1": 0.1, "ctol": 1e-3, "constraints": Constraint(lambda x, *_: x[0], lower=0),
    "sparsity": None,  # it matters only to large problems
}  # fmt: skip
SOLVE = STEPS | {
    "state": 1, "trace": True, "callback": print, "progress": True, "covariance": True,
    "implicit": {"implicit": Implicit(ridge=0.1)},
}  # fmt: skip
SCIPY = {
    "method": "lbfgs", "tol": 1e-2, "gtol": 1e-2, "norm": {"norm": 1, "gtol": 2.0}, "ftol": 1e-2, "xrtol": 1e-1,
    "xtol": 1e-1, "maxiter": 2, "maxfun": 7, "maxgrad": 7, "maxcor": 2, "maxls": 1, "line_search_maxiter": 1,
    "c1": 0.4, "c2": 0.1, "hess_inv0": np.diag([1e-3, 2e-3]),
}  # fmt: skip
ON_HOST = SCIPY | {
    "jac": scipy.optimize.rosen_der, "hess": print, "hessp": print, "bounds": [(-2, 0.5)] * 2, "callback": True,
    "constraints": None, "eps": 1e-3, "finite_diff_rel_step": 1e-3, "workers": True, "return_all": True, "disp": True,
    "iprint": {"iprint": 2, "disp": True}, "verbose": 1, "ctol": {"ctol": 10.0, "gtol": 100.0},
}  # fmt: skip
LINEAR = {"solver": "direct", "tol": 0.1, "maxiter": 3, "ridge": 0.1, "precondition": False, "truncate": True}


def by_implicit(constraints=None, solver="cg", gtol=None, **options):
    how = Implicit(solver=solver, **options)
    return solved_by(jaxqn.minimize, cost)(constraints=constraints, gtol=gtol, implicit=how)


# Each has a function of the options, its public name, a value for each option, and the options that all runs share.
# A dict as a value also holds the options without which this one means nothing.
QUICK = {"gtol": 1e-8}
DOORS = {
    "minimize": (solved_by(jaxqn.minimize, cost), jaxqn.minimize, SOLVE, QUICK),
    "least_squares": (
        solved_by(jaxqn.least_squares, residuals), jaxqn.least_squares,
        SOLVE | {"loss": "huber", "f_scale": {"f_scale": 2.0, "loss": "huber"}, "weights": 2.0}, QUICK,
    ),
    "minimize_batch": (
        solved_by(in_a_batch, cost, np.ones((2, 2))), jaxqn.minimize_batch,
        SOLVE | {"in_axes": (0,), "devices": []}, QUICK,
    ),
    "Solver": (solved_by(stepwise, cost), jaxqn.Solver, STEPS, QUICK),
    "numpyro.Minimize": (
        by_numpyro, None, SOLVE | {"implicit": None, "tol": 1e-2, "options": {"options": {"maxiter": 3}}}, {"ftol": 0},
    ),
    "scipy.minimize": (by_jax_scipy, jaxqn.scipy.minimize, SCIPY, {"xrtol": 1e-8}),
    "scipy.method": (by_scipy, jaxqn.scipy.method, ON_HOST, {}),
    "Implicit": (by_implicit, Implicit, LINEAR, QUICK),
    "minimize_scalar": (by_scalar, jaxqn.minimize_scalar, {"method": "secant", "gtol": 0.1, "maxiter": 3}, {}),
    "optax.lbfgs": (
        by_optax(jaxqn.optax.lbfgs), jaxqn.optax.lbfgs,
        {"learning_rate": 0.5, "memory_size": 3, "scale_init_precond": False, "linesearch": None}, {},
    ),
    "optax.quasi_newton": (
        by_optax(jaxqn.optax.quasi_newton), jaxqn.optax.quasi_newton,
        {"method": "lbfgs", "learning_rate": 0.5, "linesearch": None}, {},
    ),
}  # fmt: skip


@pytest.mark.long
@pytest.mark.parametrize("shared", [{}, {"constraints": DISC}], ids=["free", "constrained"])
@pytest.mark.parametrize("door", DOORS)
def test_an_option_is_honoured_or_refused_by_name(door, shared):
    run, public, values, base = DOORS[door]
    assert public is None or inspect.signature(public).parameters.keys() - PROBLEM <= values.keys()

    def outcome(options):
        with warnings.catch_warnings():
            warnings.simplefilter("error", scipy.optimize.OptimizeWarning)
            warnings.filterwarnings("error", "A quasi-Newton method")
            try:
                return run(**base | shared | options)
            except (TypeError, ValueError, Warning) as error:
                return error

    plain = outcome({})
    if isinstance(plain, Exception):
        assert shared and "constraints" in str(plain)
        return
    ignored = []
    for name, value in values.items():
        if value is None and name != "linesearch":  # it is the other half of this test, or has no output here
            continue
        options = value if isinstance(value, dict) else {name: value}
        needed = {other: options[other] for other in options.keys() - {name}}
        needed |= {"implicit": None} if name == "implicit" else {}
        found = outcome(options)
        if isinstance(found, Exception):
            assert re.search(rf"\b{name}\b", str(found)), (name, found)
        elif found == (outcome(needed) if needed else plain):
            ignored.append(name)
    assert not ignored


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"x0": np.zeros(5001), "sparsity": False}, "at most 5,000 variables"),
        ({"l1": 0.1}, "do not go with l1"),
        ({"constraints": DISC}, "do not go with constraints"),
    ],
)
def test_gauss_newton_by_name_is_never_replaced(options, words):
    with pytest.raises(ValueError, match=words):
        jaxqn.least_squares(lambda x: x - 1, **{"x0": START, "method": "lm", **options})


def test_a_direct_solve_has_no_iterations():
    for field in dataclasses.fields(Implicit):
        if field.name not in ("solver", "ridge"):
            with pytest.raises(ValueError, match=field.name):
                Implicit(solver="direct", **{field.name: LINEAR[field.name]})
