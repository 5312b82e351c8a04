import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from reference import equation_3_6, lower_for_cuda, ordinary
from scipy import integrate, stats

import pcs_jax as pcs
from pcs_jax import theory


def risk_at(size, noncentrality):
    delta = np.zeros((*np.shape(noncentrality), size))
    delta[..., 0] = np.sqrt(np.multiply(noncentrality, size / (size - 1)))
    return pcs.asymptotic_risk(delta, np.ones(size))


@pytest.mark.parametrize("size", range(2, 11))
@pytest.mark.slow
def test_three_routes_agree(rng, size):
    check = theory.check_theorem(
        rng.normal(size=(2, size)), rng.uniform(0.2, 3, (2, size)), draws=5000
    )
    assert check.passed, check


def test_an_altered_term_is_reported():
    def altered(x, gamma):
        """Theorem 5.1 with 3 for the 2 in its last term."""
        delta, m1, _, m3 = theory.theorem_matrices(gamma)
        denominator = gamma.sum() + ((x @ delta.T) @ m1 * (x @ delta.T)).sum(-1) / 2
        return (
            theory.risk_integrand(x, gamma)
            - gamma.sum() * jnp.trace(delta.T @ m3 / gamma) / denominator**2
        )

    check = theory.check_theorem([0, 0, 0, 1], [1, 2, 1, 1], integrand=altered)
    assert not check.passed
    assert min(check.autodiff_gap, check.closed_form_gap) > 0.1
    assert max(check.loss_z, check.risk_z) < -10


@pytest.mark.parametrize(
    ("size", "noncentrality", "risk"),
    [
        (4, 0, 2.877281830),
        (4, 3, 3.457028984),
        (4, 12, 3.872850030),
        (10, 0, 8.343711969),
        (3, 20, 3.034562039),
        (2, 5, 2.223376100),
    ],
)
def test_asymptotic_risk_matches_quadrature(size, noncentrality, risk):
    assert_allclose(risk_at(size, noncentrality), risk, atol=1e-8, rtol=0)


@pytest.mark.parametrize("size", [2, 5, 10**4])
@pytest.mark.parametrize("noncentrality", [1e-3, 1e3, 1e6])
def test_asymptotic_risk_at_the_extremes(size, noncentrality):
    law = stats.ncx2(size - 1, noncentrality)

    def gain(root):
        q = root**2
        return ((2 * size - 7) * q + 2 * (size - 1)) / (1 + q) ** 2 * law.pdf(q) * 2 * root

    middle = law.mean() ** 0.5
    expected = integrate.quad(gain, max(0, middle - 12), middle + 12, epsabs=0, epsrel=1e-10)[0]
    assert_allclose(size - risk_at(size, noncentrality), expected, rtol=1e-7)


def test_corollary_5_1():
    grid = np.append(0, np.logspace(-2, 6, 400))
    assert all((risk_at(size, grid) < size).all() for size in range(4, 51))
    assert_allclose(
        [risk_at(size, grid).max() / size for size in (2, 3)], [1.126, 1.012], atol=1e-3
    )


def test_asymptotic_risk_has_gradients_and_isolates_bad_input(rng):
    delta, gamma = rng.normal(size=(4, 5)), rng.uniform(1, 2, (4, 5))
    gamma[1:, 0] = 0, np.inf, np.nan
    assert np.isnan(pcs.asymptotic_risk(delta, gamma)).tolist() == [False, True, True, True]
    gradient = np.array(jax.grad(lambda *x: pcs.asymptotic_risk(*x)[0], (0, 1))(delta, gamma))
    step = 1e-6 * rng.normal(size=(2, 4, 5))
    ahead, behind = (
        pcs.asymptotic_risk(delta + s * step[0], gamma + s * step[1])[0] for s in (1, -1)
    )
    assert_allclose((gradient * step).sum(), (ahead - behind) / 2, rtol=1e-6)
    with pytest.raises(ValueError, match="gamma"):
        pcs.asymptotic_risk(np.zeros(4), np.ones(3))


@pytest.mark.parametrize(
    "name", ["ols", "pcs", "grr", "james_stein", "eb", "sure", "ridge", "kernel"]
)
@pytest.mark.slow
def test_the_risk_estimate_uses_the_estimators_own_divergence(rng, name):
    mean, variance, count = ordinary(rng, 7)
    count[0] = variance[1] = 0
    shifts = 1e-5 * np.concatenate([np.zeros((1, 7)), np.eye(7), -np.eye(7)])
    estimate = np.array(pcs.shrink(pcs.Cells(mean + shifts, variance, count), name).estimate)
    divergence = np.diag(estimate[1:8] - estimate[8:])[2:].sum() / 2e-5
    moved = ((estimate[0] - mean)[2:] ** 2 * count[2:] / variance[2:]).sum()
    found = pcs.risk_estimate(pcs.Cells(mean, variance, count), name)
    assert_allclose(found, moved + 2 * divergence - 5, atol=1e-5)


def test_a_closed_form_needs_no_jacobian(rng):
    compiled = jax.jit(pcs.risk_estimate).lower(pcs.Cells(*ordinary(rng, 10**5))).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 100 * 10**5
    assert compiled.cost_analysis()["flops"] < 1000 * 10**5


def test_mallows_is_refused():
    with pytest.raises(ValueError, match="discontinuous"):
        pcs.risk_estimate(pcs.Cells([1.0, 2], 1, 5), "mallows")


@pytest.mark.slow
def test_the_other_array_functions_lower_for_cuda():
    def everything(mean, variance):
        cells = pcs.Cells(mean, variance, 9)
        correlated = pcs.Cells.from_covariance(mean, variance[..., None] * jnp.eye(5))
        return (
            pcs.weights(cells),
            pcs.penalties(cells),
            pcs.risk_estimate(cells, "ridge"),
            pcs.asymptotic_risk(mean, variance),
            pcs.shrink(correlated).estimate,
            pcs.intervals(cells, "eb", target=np.vander(np.arange(5), 2)).lower,
            theory.risk_integrand(mean, variance),
            theory.limit_weights(mean, variance),
        )

    shapes = [jax.ShapeDtypeStruct((100, 5), np.float32)] * 2
    assert "cusolver" not in lower_for_cuda(everything, *shapes)


def test_equation_3_5_is_stationary_along_the_constraint(rng):
    mean, variance, count = ordinary(rng, 5)
    gamma, n = count / count.sum() / variance, count.sum()
    gradient = jax.grad(lambda w: theory.mse(w, mean, gamma, n).sum())
    at_optimum, at_ols = gradient(equation_3_6(mean, variance, count)), gradient(np.eye(5))
    assert np.ptp(at_optimum, axis=1).max() < 1e-12 < 1e-3 < np.ptp(at_ols, axis=1).min()
    assert_allclose(theory.mse(np.eye(5), mean, gamma, n), variance / count)


LOCATION, VARIANCE = np.array([0, 1, -2, 3.0]), np.array([1, 2, 1, 4.0])
GAMMA = 0.25 / VARIANCE


def sample(rng, mu, n, draws):
    count = rng.multinomial(n, [0.25] * 4, draws)
    variance = VARIANCE * rng.chisquare(count - 1) / (count - 1)
    return pcs.Cells(rng.normal(mu, np.sqrt(VARIANCE / count)), variance, count)


def test_weights_approach_lemma_4_1(rng):
    limit = theory.limit_weights(LOCATION, GAMMA, system="distant")
    gaps = [
        abs(pcs.weights(sample(rng, LOCATION, n, 200)) - limit).mean()
        for n in (10**2, 10**4, 10**6)
    ]
    assert gaps[0] > 5 * gaps[1] > 25 * gaps[2]
    assert_allclose(
        theory.limit_weights(LOCATION, GAMMA),
        equation_3_6(LOCATION / 20, VARIANCE, np.full(4, 100.0)),
    )
    assert np.isnan(theory.limit_weights(np.ones(4), GAMMA, system="distant")).all()


@pytest.mark.parametrize("system", ["close", "distant"])
@pytest.mark.parametrize("weights", ["fixed", "oracle", "plug_in"])
def test_estimates_approach_theorem_4_1(rng, system, weights):
    n, draws = 10**6, 20_000
    mu = LOCATION / n**0.5 if system == "close" else LOCATION
    truth = pcs.Cells(mu, VARIANCE, n / 4)
    method = pcs.Ridge(3.0) if weights == "fixed" else "pcs"
    estimate = pcs.shrink(
        sample(rng, mu, n, draws), method, oracle=truth if weights == "oracle" else None
    ).estimate
    centre = mu if (weights, system) == ("plug_in", "close") else pcs.shrink(truth, method).estimate
    limit = theory.limit_draws(
        jax.random.key(0), LOCATION, GAMMA, draws, weights=weights, system=system
    )
    assert (
        stats.ks_2samp(np.array(n**0.5 * (estimate - centre)), np.array(limit)).pvalue.min() > 1e-3
    )
