"""A Smoother whose apply is not linear has estimates and a risk estimate, but no weights."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import pcs_jax as pcs

MEAN = np.array([0.5, -2, 3, 1.5])
CELLS = pcs.Cells.from_estimates(MEAN, 1)


class SoftThreshold(pcs.Method):
    def fit(self, problem):
        return pcs.Smoother(lambda mean: jnp.sign(mean) * jnp.maximum(jnp.abs(mean) - 1, 0))


@pytest.mark.parametrize("function", [pcs.weights, pcs.penalties])
def test_weights_are_refused(function):
    with pytest.raises(ValueError, match="simulate as a plain function"):
        function(CELLS, SoftThreshold())
    assert np.isnan(jax.jit(function)(CELLS, SoftThreshold())).all()


def test_the_risk_estimate_is_that_of_donoho_and_johnstone():
    expected = 4 - 2 * (np.abs(MEAN) <= 1).sum() + np.minimum(MEAN**2, 1).sum()
    assert_allclose(pcs.risk_estimate(CELLS, SoftThreshold()), expected)
