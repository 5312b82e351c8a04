"""Given and learned priors of the rate methods, their likelihood, and float32 gradients."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose
from rate_problems import CLASSES, SIZE, both, log_likelihood
from scipy import stats

import pcs_jax as pcs

EVENTS, TRIALS = np.array([0.0, 3, 41, 9, 2, 0]), np.array([12.0, 80, 400, 60, 150, 0])


def counts(name, events=EVENTS, size=TRIALS):
    return pcs.Cells.from_counts(events, **{SIZE[name]: size})


def law(name, alpha, beta, events=0, size=0):
    if name == "beta_binomial":
        return stats.beta(alpha + events, beta + size - events)
    return stats.gamma(alpha + events, scale=1 / (beta + size))


def fitted_prior(name, result):
    mean, tau2 = result.estimate[..., -1], result.tau2
    if name == "beta_binomial":
        return np.array([mean, 1 - mean]) * (mean * (1 - mean) / tau2 - 1)
    return np.array([mean**2, mean]) / tau2


@both
def test_a_batch_of_given_priors_gives_the_exact_posteriors(name):
    alpha, beta = np.array([[3.0], [5], [400]]), 30.0
    method, posterior = (
        CLASSES[name](alpha=alpha[:, 0], beta=beta),
        law(name, alpha, beta, EVENTS, TRIALS),
    )
    result, bounds = pcs.shrink(counts(name), method), pcs.intervals(counts(name), method)
    assert_allclose(result.estimate, posterior.mean(), rtol=1e-12)
    assert_allclose(result.tau2, law(name, alpha[:, 0], beta).var(), rtol=1e-12)
    assert_allclose(posterior.cdf(bounds.lower)[:, :5], 0.025, atol=0.002)
    assert_allclose(posterior.cdf(bounds.upper)[:, :5], 0.975, atol=0.002)


@both
def test_a_bad_prior_is_an_error_or_a_status(name):
    with pytest.raises(ValueError, match="both alpha and beta"):
        CLASSES[name](alpha=1)
    with pytest.raises(ValueError, match="beta must be positive"):
        CLASSES[name](alpha=1, beta=[2, 0])
    result = pcs.shrink(counts(name), CLASSES[name](alpha=jnp.array([1, -1, np.nan]), beta=30.0))
    assert result.status.tolist() == [0, *[pcs.Status.INVALID_PARAMETER] * 2]
    assert np.isnan(result.estimate).all(1).tolist() == [False, True, True]


def test_a_learned_prior_is_saved_and_loaded(tmp_path):
    learned = pcs.GammaPoisson(alpha=jnp.float32(2.5), beta=jnp.float32(4))
    eqx.tree_serialise_leaves(tmp_path / "prior.eqx", learned)
    loaded = eqx.tree_deserialise_leaves(tmp_path / "prior.eqx", pcs.GammaPoisson(alpha=1, beta=1))
    assert (loaded.alpha, loaded.beta) == (2.5, 4)


def test_a_subclass_keeps_its_own_positional_fields():
    class Tagged(pcs.BetaBinomial):
        tag: str

    assert (Tagged("a").tag, Tagged("a").alpha, Tagged("a", alpha=1, beta=2).beta) == ("a", None, 2)


@both
def test_the_log_likelihood_matches_scipy(name):
    alpha, beta = np.array([1e-3, 2, 5e4]), np.array([0.5, 30, 1e6])
    found = pcs.log_likelihood(counts(name), CLASSES[name](alpha=alpha, beta=beta))
    expected = log_likelihood(name, alpha[:, None], beta[:, None], EVENTS[:5], TRIALS[:5])
    assert_allclose(found, expected, rtol=1e-8)


@both
@pytest.mark.slow
def test_the_log_likelihood_at_the_fit_and_at_its_limits(name):
    events = np.stack([EVENTS, np.round(TRIALS / 10), 0 * EVENTS])
    cells, k, n = counts(name, events), events[1, :5], TRIALS[:5]
    prior = fitted_prior(name, jax.tree.map(lambda x: x[0], pcs.shrink(cells, name)))
    rate = k.sum() / n.sum()
    common = stats.binom(n, rate) if name == "beta_binomial" else stats.poisson(n * rate)
    expected = [log_likelihood(name, *prior, EVENTS[:5], n), common.logpmf(k).sum(), 0]
    assert_allclose(pcs.log_likelihood(cells, name), expected, rtol=1e-9)


@both
@pytest.mark.slow
def test_learning_from_a_poor_start_reaches_the_fitted_prior(name):
    cells, optimizer = counts(name), optax.adam(optax.cosine_decay_schedule(0.3, 1000), b2=0.9)

    @jax.grad
    def slope(log_prior):
        alpha, beta = jnp.exp(log_prior)
        return -pcs.log_likelihood(cells, CLASSES[name](alpha=alpha, beta=beta))

    def step(carry, _):
        update, state = optimizer.update(slope(carry[0]), carry[1])
        return (carry[0] + update, state), None

    start = jnp.log(jnp.array([100, 0.1]))
    (learned, _), _ = jax.lax.scan(step, (start, optimizer.init(start)), length=1000)
    fitted = fitted_prior(name, pcs.shrink(cells, name))
    assert_allclose(np.exp(learned), fitted, rtol=1e-5)
    assert_allclose(slope(np.log(fitted)), 0, atol=1e-8)


@pytest.mark.slow
def test_a_network_learns_through_a_given_prior_where_a_fitted_one_has_no_spread(rng):
    x = rng.normal(size=(30, 1, 3)) + rng.normal(size=(30, 20, 3))
    truth = jax.nn.sigmoid(x @ np.array([2.0, -1, 0])).mean(1)
    optimizer = optax.adam(0.05)

    def cells(weights):
        return pcs.Cells.from_counts(jax.nn.sigmoid(x @ weights).sum(1), trials=20.0)

    @jax.value_and_grad
    def loss(model):
        return jnp.mean((pcs.shrink(cells(model[0]), model[1]).estimate - truth) ** 2)

    def step(carry, _):
        value, gradient = loss(carry[0])
        update, state = optimizer.update(gradient, carry[1])
        return (eqx.apply_updates(carry[0], update), state), value

    model = (jnp.zeros(3), pcs.BetaBinomial(alpha=jnp.array(5.0), beta=jnp.array(5.0)))
    assert pcs.shrink(cells(model[0]), "beta_binomial").tau2 == 0
    _, losses = jax.lax.scan(step, (model, optimizer.init(model)), length=100)
    assert losses[-1] < losses[0] / 50


@pytest.mark.slow
def test_second_derivatives_match_finite_differences():
    def slope(events):
        return jax.grad(lambda k: pcs.shrink(counts("gamma_poisson", k), "gamma_poisson").tau2)(
            events
        )

    events, direction = EVENTS + np.sign(TRIALS), np.array([1.0, -2, 3, 1, -1, 0])
    along = jax.jit(lambda events: jax.jvp(slope, (events,), (direction,)))
    numeric = (along(events + 1e-3 * direction)[0] - along(events - 1e-3 * direction)[0]) / 2e-3
    assert_allclose(along(events)[1], numeric, rtol=1e-4, atol=1e-12)


@both
@pytest.mark.slow
def test_float32_gradients_are_finite_and_match_float64(name, rng):
    size = np.round(10 ** rng.uniform(0.5, 3, (400, 6)))
    share = rng.beta(2, 6, size.shape)
    # From row 100: saturated sigmoids, in one cell or all; empty cells; sizes far apart.
    share[100:200, 0] = rng.choice([0, 1e-30, 1e-12, 1 - 1e-7, 1], 100)
    share[200:250] *= 10 ** rng.uniform(-30, -5, (50, 1))
    share[250:270] = share[250:270] > 0.3
    size[270:300, 1:] *= rng.random((30, 5)) < 0.4
    size[300:] = 10 ** rng.uniform(-7, 9, (100, 6))
    data = np.float32([share * size, size])

    def estimate(data):
        return pcs.shrink(counts(name, *data), name).estimate[:, 1].sum()

    def other_results(data):
        cells, given = counts(name, *data), CLASSES[name](alpha=2, beta=6)
        likelihoods = pcs.log_likelihood(cells, name) + pcs.log_likelihood(cells, given)
        return (likelihoods + pcs.intervals(cells, name).upper[:, 0]).sum()

    assert not pcs.shrink(counts(name, *data), name).status.any()
    assert np.isfinite(jax.jit(jax.grad(other_results))(data)).all()
    single, double = (jax.jit(jax.grad(estimate))(x) for x in (data, data.astype(float)))
    assert single.dtype == np.float32
    error = np.abs(single - double).max((0, 2)) / np.abs(double).max((0, 2))
    assert error.max() < 0.05 and np.quantile(error, 0.9) < 1e-4
