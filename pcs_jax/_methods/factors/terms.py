"""The random effects. Each is a term σ²·R of the covariance of the true means.

The parameters are one vector: each term's σ², then for each ordered factor log ℓ − ``SHORTEST``.
"""

import abc
import dataclasses
import functools
import math
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pcs_jax._arrays.arithmetic import matmul
from pcs_jax._methods.factors.layout import NOWHERE, FactorLayout
from pcs_jax._methods.factors.model import MixedModel, at_level

# The range of log ℓ, where ℓ is a length scale as a share of the range of the positions.
SHORTEST, LONGEST = -5.0, 3.0


class Sites(NamedTuple):
    """Sets [..., n] of cells or levels, as a correlation sees them."""

    ids: dict[int, Array]  # by factor
    nearness: dict[int, Array]  # by ordered factor, the correlation [..., n, n] along it


class Pull(NamedTuple):
    """Py, the residuals as the covariance weighs them. A term's predicted effect is σ²·R·Py."""

    cells: Array  # [J]
    levels: list[Array]  # Z_k′Py for each factor


class Geometry(NamedTuple):
    """The cells and levels of a model at given length scales."""

    layout: FactorLayout
    model: MixedModel
    lengths: Array  # [O], log ℓ − SHORTEST

    def levels(self, k: int) -> Sites:
        """The levels of ordered factor ``k``."""
        ids = jnp.arange(self.layout.sizes[k])
        return Sites({k: ids}, {k: self._nearness(k, ids)})

    def stacks(self) -> list[tuple[Array, Sites]]:
        """The cells [series, length] of each stack, and their sites. No two series correlate."""
        found = []
        for slots in stack_slots(self.layout, self.model):
            ids = {k: at_level(x, slots, NOWHERE) for k, x in enumerate(self.model.ids.T)}
            nearness = {k: self._nearness(k, ids[k]) for k in self.layout.ordered}
            found.append((slots, Sites(ids, nearness)))
        return found

    def _nearness(self, k: int, ids: Array) -> Array:
        index = self.layout.ordered.index(k)
        place = at_level(self.model.periods[index], ids)
        gap = jnp.abs(place[..., :, None] - place[..., None, :])
        return _matern(jnp.where(_both(ids != NOWHERE), gap, jnp.inf), self.lengths[index])


def stack_slots(layout: FactorLayout, model: MixedModel) -> list[Array]:
    """The cells [series, length] of each stack."""
    if model.slots is None:
        return [jnp.arange(len(model.ids))[None]] if layout.is_whole else []
    parts = jnp.split(model.slots, np.cumsum([math.prod(x) for x in layout.stacks])[:-1])
    return [part.reshape(shape) for part, shape in zip(parts, layout.stacks, strict=True)]


def matern(distance: Any) -> Any:
    """The Matérn 3/2 correlation at a distance ≥ 0 in length scales, for NumPy or JAX."""
    reach, decay = _decay(distance)
    return (1 + reach) * decay


def _decay(distance: Any) -> tuple[Any, Any]:
    xp = distance.__array_namespace__()
    # Beyond this the correlation is nothing, and products of smaller numbers would be slow.
    near = distance < 23
    reach = xp.where(near, 3**0.5 * distance, 0)
    return reach, xp.where(near, xp.exp(-reach), 0)


@jax.custom_jvp
def _matern(gap: Array, length: Array) -> Array:
    return matern(gap * jnp.exp(-SHORTEST - length))


@_matern.defjvp
def _matern_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    """The positions are constants, which leaves one pass for the length scale."""
    gap, length = primals
    reach, decay = _decay(gap * jnp.exp(-SHORTEST - length))
    return _matern(gap, length), reach**2 * decay * tangents[1]


@dataclasses.dataclass(frozen=True)
class Term(abc.ABC):
    """A random effect with covariance σ²·R."""

    smooth: ClassVar[bool] = False
    # The factor whose levels carry the effect, or None if the cells do.
    factor: Any = None

    @abc.abstractmethod
    def correlation(self, sites: Sites) -> Array:
        """R [..., n, n] among these sites."""

    @abc.abstractmethod
    def spread(self, geometry: Geometry, pull: Pull) -> tuple[Array, Array]:
        """R·Py [J] and y′P·R·Py [], without forming R."""


class Intercept(Term):
    """An independent effect for each level of a factor."""

    def correlation(self, sites: Sites) -> Array:
        ids = sites.ids[self.factor]
        return _same(ids) & _both(ids != NOWHERE)

    def spread(self, geometry: Geometry, pull: Pull) -> tuple[Array, Array]:
        score = pull.levels[self.factor]
        return at_level(score, geometry.model.ids[:, self.factor]), (score**2).sum()


class OwnEffect(Term):
    """An independent effect for each cell."""

    def correlation(self, sites: Sites) -> Array:
        return jnp.eye(sites.ids[0].shape[-1], dtype=bool)[None]

    def spread(self, geometry: Geometry, pull: Pull) -> tuple[Array, Array]:
        return pull.cells, (pull.cells**2).sum()


class CommonPath(Term):
    """A smooth effect along an ordered factor, which all series share."""

    smooth = True

    def correlation(self, sites: Sites) -> Array:
        return sites.nearness[self.factor]

    def spread(self, geometry: Geometry, pull: Pull) -> tuple[Array, Array]:
        score = pull.levels[self.factor]
        effect = matmul(self.correlation(geometry.levels(self.factor)), score)
        return at_level(effect, geometry.model.ids[:, self.factor]), (score * effect).sum()


class SeriesPath(Term):
    """A smooth effect along all the ordered factors, independent between series."""

    smooth = True

    def correlation(self, sites: Sites) -> Array:
        found = functools.reduce(jnp.multiply, sites.nearness.values())
        for k, ids in sites.ids.items():
            found = found if k in sites.nearness else jnp.where(_same(ids), found, 0)
        return found

    def spread(self, geometry: Geometry, pull: Pull) -> tuple[Array, Array]:
        effect = jnp.zeros_like(pull.cells)
        for slots, sites in geometry.stacks():
            part = matmul(self.correlation(sites), at_level(pull.cells, slots)[..., None])[..., 0]
            effect = effect.at[slots].add(part, mode="drop")
        return effect, (pull.cells * effect).sum()


def terms_of(layout: FactorLayout) -> list[Term]:
    """Each factor's intercepts, the cells' own effect, then any paths."""
    plain: list[Term] = [*map(Intercept, range(len(layout.sizes))), OwnEffect()]
    return [*plain, *map(CommonPath, layout.ordered), SeriesPath()] if layout.ordered else plain


def _same(ids: Array) -> Array:
    return ids[..., :, None] == ids[..., None, :]


def _both(mask: Array) -> Array:
    return mask[..., :, None] & mask[..., None, :]
