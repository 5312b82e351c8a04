"""What an interval that covers on average owes to the cells that people look at.

One τ² and one variance rule understate both the noise and the distance of the highest cells, and
of a cell that is unlike the rest. The formulas are for one problem's cells [J].
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from pcs_jax._arrays.arithmetic import ratio, root, total

# A cell farther from its target than this many standard deviations gets a τ² of its own. In the
# coverage benchmark, 2 leaves skewed means' top tenth short and 1.25 lengthens normal ones by 7%.
_USUAL_DISTANCE = 1.5


class Distance(NamedTuple):
    """Where the method expected each cell, before it saw the cell's mean."""

    gap: Array  # d, the raw mean less that expectation
    tau2: Array  # the variance of the true mean about it


def own_bounds(
    mean: Array, variance: Array, noise: Array, distance: Distance, critical: Array
) -> tuple[Array, Array]:
    """The posterior interval under the least τ² at which the cell's distance is usual.

        k = 1 − v/max(v + τ², (d/1.5)²)        ȳ − (1 − k)·d ± critical·√(k·noise)

    v is the ``variance`` that the cell was weighed by, and ``noise`` ≥ v is that of its own rows.
    """
    spread = jnp.maximum(variance + distance.tau2, (distance.gap / _USUAL_DISTANCE) ** 2)
    removed = ratio(variance, spread)
    centre, margin = mean - removed * distance.gap, critical * root((1 - removed) * noise)
    return centre - margin, centre + margin


def stands_apart(noise: Array, distance: Distance) -> Array:
    """The cells whose distance, beside their own ``noise`` and τ², is too far to be chance."""
    return is_apart(ratio(distance.gap**2, noise + distance.tau2), noise)


def is_apart(surprise: Array, noise: Array) -> Array:
    """The noisy cells whose χ²₁ is over 2·log(100 J), as chance gives in 1 problem in 500."""
    return (noise > 0) & (surprise > 2 * jnp.log(100 * jnp.maximum(total(jnp.sign(noise)), 1)))
