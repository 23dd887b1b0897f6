import jax
import numpy as np
import numpyro
import pytest
from numpy.testing import assert_allclose
from numpyro import distributions
from numpyro.infer import MCMC, NUTS, SVI, Trace_ELBO, autoguide

import jaxqn

pytestmark = pytest.mark.mixes_dtypes
DESIGN = np.c_[np.ones(30), np.linspace(0, 1000, 30)]
SEEN = DESIGN @ [2, 0.003] + np.random.default_rng(0).standard_normal(30)
COVARIANCE = np.linalg.inv(DESIGN.T @ DESIGN + np.eye(2) / 100)
MEAN = COVARIANCE @ DESIGN.T @ SEEN


def model():
    weights = numpyro.sample("weights", distributions.Normal(0, 10).expand([2]).to_event())
    numpyro.sample("seen", distributions.Normal(DESIGN @ weights, 1), obs=SEEN)


@pytest.mark.long
def test_map_estimate():
    optimizer = jaxqn.numpyro.Minimize()
    run = SVI(model, autoguide.AutoDelta(model), optimizer, Trace_ELBO()).run(jax.random.key(0), 1, progress_bar=False)
    assert optimizer.get_status(run.state.optim_state) == jaxqn.Status.CONVERGED
    assert_allclose(run.params["weights_auto_loc"], MEAN)


@pytest.mark.long
def test_laplace_approximation():
    guide = autoguide.AutoLaplaceApproximation(model)
    svi = SVI(model, guide, jaxqn.numpyro.Minimize(method="BFGS"), Trace_ELBO())
    state, _ = svi.stable_update(svi.init(jax.random.key(0)))
    posterior = guide.get_posterior(svi.get_params(state))
    assert_allclose(posterior.mean, MEAN)
    assert_allclose(posterior.covariance_matrix, COVARIANCE)


@pytest.mark.long
def test_a_failure_warns():
    svi = SVI(model, autoguide.AutoDelta(model), jaxqn.numpyro.Minimize(options={"maxiter": 1}), Trace_ELBO())
    with pytest.warns(RuntimeWarning, match="maxiter"):
        jax.block_until_ready(jax.jit(svi.update)(svi.init(jax.random.key(0))))
        jax.effects_barrier()


def test_a_model_with_no_parameters_gives_its_loss(dtype):
    def fixed():
        numpyro.sample("seen", distributions.Normal(dtype(0), dtype(1)), obs=dtype(2))

    optimizer = jaxqn.numpyro.Minimize()
    run = SVI(fixed, lambda: None, optimizer, Trace_ELBO()).run(jax.random.key(0), 2, progress_bar=False)
    assert_allclose(run.losses, 2 + 0.5 * np.log(2 * np.pi), rtol=1e-6)
    assert run.params == {} and optimizer.get_status(run.state.optim_state) == jaxqn.Status.CONVERGED


@pytest.mark.long
def test_constraints_with_the_default_method():
    optimizer = jaxqn.numpyro.Minimize(constraints=jaxqn.Constraint(lambda p: p["m"].sum(), 1, 1))
    _, state = optimizer.eval_and_update(lambda p: (p["m"] @ p["m"], None), optimizer.init({"m": np.zeros(2)}))
    assert_allclose(optimizer.get_params(state)["m"], 0.5)


@pytest.mark.long
def test_pathfinder_starts_nuts():
    def conjugate(counts, *, prior):
        rate = numpyro.sample("rate", distributions.Gamma(prior, 1))
        numpyro.sample("shares", distributions.Dirichlet(np.array([20.0, 30, 50])))
        numpyro.deterministic("wait", 1 / rate)
        numpyro.sample("counts", distributions.Poisson(rate), obs=counts)

    counts, key = np.array([3, 7, 4, 6]), jax.random.key(0)
    found = jaxqn.numpyro.pathfinder(conjugate, key, counts, prior=2.0)
    assert_allclose([found.draws["rate"].mean(), found.draws["rate"].std()], [22 / 5, np.sqrt(22) / 5], rtol=0.06)
    assert_allclose(found.draws["shares"].mean(0), [0.2, 0.3, 0.5], atol=0.01)
    assert_allclose(found.draws["wait"] * found.draws["rate"], 1)
    assert found.pareto_k < 0.7 and found.inverse_mass_matrix.shape == (3,)
    assert_allclose(found.inverse_mass_matrix[0], np.log(found.draws["rate"]).var())
    kernel = NUTS(conjugate, inverse_mass_matrix=found.inverse_mass_matrix, adapt_mass_matrix=False)
    sampler = MCMC(kernel, num_warmup=30, num_samples=500, progress_bar=False)
    sampler.run(key, counts, prior=2.0, init_params=found.init_params)
    assert_allclose(sampler.get_samples()["rate"].mean(), 22 / 5, rtol=0.06)
