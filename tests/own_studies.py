"""Users' code for the Monte Carlo tests, shared so that each study is compiled once."""

import jax
import jax.numpy as jnp
import numpy as np

import pcs_jax as pcs

MEAN = np.array([0, 0.5, -1, 0.3, 2])
SE = np.array([1, 0.5, 1, 2, 0.7])
CONTRAST = np.array([1.0, -1, -1, 1, 0])


def normal_means(mean=MEAN, se=SE):
    """Normal means with known variances."""

    def draw(key):
        estimate = mean + se * jax.random.normal(key, se.shape)
        return pcs.Cells.from_estimates(estimate, se), pcs.Cells.from_estimates(mean, se)

    return pcs.Design.from_function(draw)


class Noise:
    def flat(self, key, shape):
        return jax.random.uniform(key, shape, minval=-(3**0.5), maxval=3**0.5)

    def signs(self, key, shape):
        return jnp.where(jax.random.bernoulli(key, shape=shape), 1.0, -1.0)


def soft_threshold(cut=1.0):
    def soft(cells):
        se = jnp.sqrt(cells.variance / cells.count)
        return jnp.sign(cells.mean) * jnp.maximum(jnp.abs(cells.mean) - cut * se, 0)

    return soft


STATISTICS = {
    "rejects": lambda r: (r.lower[1] > 0) | (r.upper[1] < 0),
    "absolute": lambda r: jnp.abs(r.estimate - r.truth.mean),
}
