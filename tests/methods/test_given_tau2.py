"""Empirical Bayes with a given or learned τ², and its likelihood."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose
from reference import gls_residual, ordinary
from scipy import linalg, stats

import pcs_jax as pcs

CLASSES = [pcs.EmpiricalBayes, pcs.TrendEmpiricalBayes]


def design_of(cls, count):
    return np.vander(np.log(count), 2 if cls is pcs.TrendEmpiricalBayes else 1)


@pytest.mark.parametrize("cls", CLASSES)
def test_estimates_and_likelihood_match_the_dense_model(cls, rng):
    mean, variance, count = data = ordinary(rng, 9)
    tau2, design, v = np.array([0, 0.1, 3]), design_of(cls, count), variance / count
    cells, method = pcs.Cells(*data), cls(tau2=tau2)
    result, likelihood = pcs.shrink(cells, method), pcs.log_likelihood(cells, method)
    assert_allclose(result.tau2, tau2)
    contrasts = linalg.null_space(design.T)
    for k, t in enumerate(tau2):
        residual, _ = gls_residual(mean, np.diag(v + t), design)
        assert_allclose(result.estimate[k], mean - v / (v + t) * residual)
        law = stats.multivariate_normal(cov=contrasts.T @ np.diag(v + t) @ contrasts)
        assert_allclose(likelihood[k], law.logpdf(contrasts.T @ mean))


@pytest.mark.parametrize("cls", CLASSES)
def test_the_likelihood_is_flat_at_the_fit_and_optax_reaches_it(cls, rng):
    cells = pcs.Cells(*ordinary(rng, 9))
    fitted = pcs.shrink(cells, cls()).tau2
    assert fitted > 0
    loss = jax.jit(jax.value_and_grad(lambda u: -pcs.log_likelihood(cells, cls(tau2=jnp.exp(u)))))
    value, slope = loss(np.log(fitted))
    assert abs(slope) < 1e-8
    assert_allclose(-value, pcs.log_likelihood(cells, cls()))

    optimizer, u = optax.adam(0.2), jnp.log(fitted * 1e4)
    state, update = optimizer.init(u), jax.jit(optimizer.update)
    for _ in range(400):
        step, state = update(loss(u)[1], state)
        u += step
    assert_allclose(np.exp(u), fitted, rtol=1e-4)


def test_intervals_take_the_prior_as_known(rng):
    mean, variance, count = ordinary(rng, 5)
    v, tau2 = variance / count, 0.2
    found = pcs.intervals(pcs.Cells.from_estimates(mean, v**0.5), pcs.EmpiricalBayes(tau2=tau2))
    # The posterior under a flat prior for the common mean.
    posterior = np.linalg.inv(np.diag(1 / v) + (np.eye(5) - 1 / 5) / tau2)
    expected = stats.norm.interval(0.95, posterior @ (mean / v), np.diag(posterior) ** 0.5)
    assert_allclose([found.lower, found.upper], expected, rtol=1e-7)


def test_a_learned_prior_is_saved_and_loaded(tmp_path):
    eqx.tree_serialise_leaves(tmp_path / "prior.eqx", pcs.EmpiricalBayes(tau2=jnp.float32(0.25)))
    loaded = eqx.tree_deserialise_leaves(tmp_path / "prior.eqx", pcs.EmpiricalBayes(tau2=1.0))
    assert loaded.tau2 == 0.25


def test_bad_priors_and_methods_are_refused(rng):
    cells = pcs.Cells(*ordinary(rng, 9))
    result = pcs.shrink(cells, pcs.EmpiricalBayes(tau2=np.array([1, -1, np.nan])))
    assert result.status.tolist() == [0, *[pcs.Status.INVALID_PARAMETER] * 2]
    with pytest.raises(ValueError, match="tau2 must be finite"):
        pcs.EmpiricalBayes(tau2=-1)
    with pytest.raises(ValueError, match="nothing to solve"):
        pcs.EmpiricalBayes(tau2=1, max_steps=5)
    for name in ("pcs", "sure"):
        with pytest.raises(ValueError, match="has no likelihood"):
            pcs.log_likelihood(cells, name)


def test_a_subclass_that_sets_only_the_solver_fits_its_prior(rng):
    class Plain(pcs.EmpiricalBayes):
        def __init__(self):
            self.optimizer = self.max_steps = None

    cells = pcs.Cells(*ordinary(rng, 9))
    assert_allclose(pcs.shrink(cells, Plain()).tau2, pcs.shrink(cells, "eb").tau2)
