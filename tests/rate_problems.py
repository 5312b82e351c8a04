"""What the tests of the rate methods share."""

import jax
import numpy as np
import pytest
from scipy import stats

import pcs_jax as pcs

SIZE = {"beta_binomial": "trials", "gamma_poisson": "exposure"}
CLASSES = {"beta_binomial": pcs.BetaBinomial, "gamma_poisson": pcs.GammaPoisson}
# Most tests pad to this shape, and so share one compilation for each method.
BATCH, J = 400, 64
both = pytest.mark.parametrize("name", SIZE)


def cells_of(name, events, size, dtype=float):
    padded = np.zeros((2, BATCH, J), dtype)
    events, size = np.broadcast_arrays(np.atleast_2d(events), size)
    padded[:, : len(events), : events.shape[1]] = events, size
    return pcs.Cells.from_counts(padded[0], **{SIZE[name]: padded[1]})


def run(name, events, size, dtype=float):
    return jax.device_get(pcs.shrink(cells_of(name, events, size, dtype), name))


def log_likelihood(name, a, b, events, size):
    if name == "beta_binomial":
        return stats.betabinom.logpmf(events, size, a, b).sum(-1)
    return stats.nbinom.logpmf(events, a, b / (b + size)).sum(-1)
