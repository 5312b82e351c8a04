"""CR2 for means that are adjusted for covariates, in the notation of ``cr2``.

The columns of X are scaled so that M = I. A slot is one column of X within one unit: the dummy of
a cell that the unit has rows in, or a covariate. Over the slots, K and U′U are block diagonal with
a sparse block for each unit, so every unit is adjusted at once.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from pcs_jax._tables.labels.layout import Problems, Segments
from pcs_jax._tables.model.clusters import Clustering
from pcs_jax._tables.model.covariance import sparse_matrix
from pcs_jax._tables.model.covariates import Adjusted
from pcs_jax._tables.model.cr2 import kernel_matrix, satterthwaite_dof

# Each cell's exact degrees of freedom cost a pass over all the units.
MAX_EXACT_CELLS = 20
# The size of K U′U up to which a power series is used for its inverse root.
_SERIES_RADIUS = 0.25
_BLOCK_ENTRIES = 2**21


class InverseRoot(NamedTuple):
    """(I + KG)^(−1/2), for sparse symmetric K and G with a block for each unit.

    A unit of little leverage, as most are, takes the binomial series, whose terms stay sparse.
    The others take an eigendecomposition.
    """

    kernel: Any  # K, in the units that take the series
    gram: Any  # G
    terms: int
    correction: Any  # the result less the identity, in the other units

    def times(self, vector: np.ndarray, transposed: bool = False) -> np.ndarray:
        left, right = (self.gram, self.kernel) if transposed else (self.kernel, self.gram)
        result = term = vector
        for power in range(1, self.terms + 1):
            term = left @ (right @ term) * (0.5 / power - 1)
            result = result + term
        return result + (self.correction.T if transposed else self.correction) @ vector


class SlopeCR2(NamedTuple):
    """What the degrees of freedom of contrasts of the adjusted means need."""

    column: np.ndarray  # each slot's column of X
    unit: np.ndarray  # each slot's unit
    units: Segments  # each unit's problem
    owner: np.ndarray  # each column's problem
    cell_scale: np.ndarray  # [C]
    slope_scale: np.ndarray  # [P, q, q]
    offset: np.ndarray  # [C, q]
    kernel: Any  # K over the columns
    inverse_root: InverseRoot

    def contrast_dof(self, coefficients: np.ndarray, problems: Problems) -> np.ndarray:
        """Bell and McCaffrey's degrees of freedom [P] of a contrast [C] of the adjusted means."""
        coefficients = coefficients / np.abs(coefficients).max()
        on_slopes = -problems.sum(coefficients[:, None] * self.offset)
        scaled = np.append(
            coefficients * self.cell_scale, np.einsum("pk,pkl->pl", on_slopes, self.slope_scale)
        )
        root, units, size = self.inverse_root, self.units, len(self.owner)
        combination = root.times(np.append(np.zeros(len(self.column)), scaled[self.column]))
        sums, unit = root.gram @ combination, np.tile(self.unit, 2)
        spread = sparse_matrix(
            sums, unit, np.append(self.column, size + self.column), (len(units.index), 2 * size)
        )
        norm = np.bincount(unit, combination * sums)
        return satterthwaite_dof(norm, spread, self.kernel, units, self.owner)

    def cell_dof(self, unadjusted: np.ndarray, problems: Problems) -> np.ndarray:
        """Each mean's degrees of freedom [C]. A large problem keeps the ``unadjusted`` ones."""
        dof = unadjusted.copy()
        position = np.arange(len(dof)) - problems.expand(problems.starts)
        exact = problems.expand(problems.sizes <= MAX_EXACT_CELLS)
        for j in np.unique(position[exact]):
            chosen = exact & (position == j)
            dof[chosen] = problems.expand(self.contrast_dof(1.0 * chosen, problems))[chosen]
        return dof


def slope_cr2(
    fit: Adjusted, clustering: Clustering, problems: Problems
) -> tuple[SlopeCR2, np.ndarray, np.ndarray]:
    """The adjustment, each pair's effect on its mean [L], and each unit's on the slopes."""
    from scipy import sparse

    assert fit.regression is not None
    cells, rows, pair, weight, _, x, inverse, _, residual = fit.regression
    units, pairs, width = clustering.units, len(clustering.cell), x.shape[1]
    cell_scale, missing = cells.sum(weight) ** -0.5, ~inverse.any((1, 2), keepdims=True)
    slope_scale = np.linalg.cholesky(inverse + missing * np.eye(width)) * ~missing
    scaled = sum(x[:, k, None] * rows.expand(slope_scale[:, k]) for k in range(width))

    slope_slots = pairs + np.arange(len(units.index) * width).reshape(-1, width)
    slope_columns = cells.size + np.arange(problems.size * width).reshape(-1, width)
    column = np.append(clustering.cell, units.expand(slope_columns))
    unit = np.append(clustering.unit, np.repeat(np.arange(len(units.index)), width))
    owner = np.append(problems.index, np.repeat(np.arange(problems.size), width))

    repeated = np.sqrt(np.ones_like(weight) if cells.repeats is None else cells.repeats)
    design = sparse_matrix(
        (np.column_stack([cells.expand(cell_scale), scaled]) * repeated[:, None]).ravel(),
        np.repeat(np.arange(len(weight)), 1 + width),
        np.column_stack([pair, slope_slots[clustering.unit[pair]]]).ravel(),
        (len(weight), len(column)),
    )
    weighted = sparse.diags_array(weight) @ design
    plain, once, twice = design.T @ design, design.T @ weighted, (weighted.T @ weighted).tocoo()
    gram = sparse.block_array([[plain, once], [once, twice]], format="csr")
    whole = sparse_matrix(twice.data, column[twice.row], column[twice.col], (len(owner),) * 2)
    left, right = _arrow(clustering, slope_slots)
    local = sparse_matrix(whole[column[left], column[right]], left, right, twice.shape)
    root = _inverse_root(
        kernel_matrix(local, sparse.eye_array(len(column))), gram, np.tile(unit, 2)
    )

    sums = np.append((repeated * residual) @ design, (repeated * residual) @ weighted)
    on_means, on_slopes = np.split(root.times(sums, transposed=True)[len(column) :], [pairs])
    on_slopes = np.einsum("gkl,gl->gk", units.expand(slope_scale), on_slopes.reshape(-1, width))
    kernel = kernel_matrix(whole, sparse.eye_array(len(owner)))
    found = SlopeCR2(column, unit, units, owner, cell_scale, slope_scale, fit.offset, kernel, root)
    return found, on_means * cell_scale[clustering.cell], on_slopes


def _arrow(clustering: Clustering, slope_slots: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rows and columns of every two slots of one unit, but for two different dummies."""
    width, pairs = slope_slots.shape[1], np.arange(len(clustering.cell))
    dummy, slope = np.repeat(pairs, width), slope_slots[clustering.unit].ravel()
    left, right = np.repeat(slope_slots, width), np.tile(slope_slots, width).ravel()
    return np.concatenate([pairs, dummy, slope, left]), np.concatenate([pairs, slope, dummy, right])


def _inverse_root(kernel: Any, gram: Any, unit: np.ndarray) -> InverseRoot:
    from scipy import sparse

    radius = np.zeros(unit.max() + 1)
    np.maximum.at(radius, unit, abs(kernel) @ abs(gram).sum(1))
    light = radius <= _SERIES_RADIUS
    terms = math.ceil(math.log(1e-14) / math.log(radius[light].max(initial=1e-14)))

    correction = sparse.csr_array(gram.shape)
    order, sizes = np.argsort(unit, kind="stable"), np.bincount(unit)
    starts = np.cumsum(sizes) - sizes
    for size in np.unique(sizes[~light]):
        members = np.flatnonzero(~light & (sizes == size))
        for part in np.array_split(members, 1 + (len(members) - 1) * size**2 // _BLOCK_ENTRIES):
            slots = order[starts[part, None] + np.arange(size)]
            row, column = np.repeat(slots, size), np.tile(slots, size).ravel()
            if len(part):
                blocks = (x[row, column].reshape(-1, size, size) for x in (kernel, gram))
                values = _inverse_root_less_identity(*blocks).ravel()
                correction += sparse_matrix(values, row, column, gram.shape)
    return InverseRoot(sparse.diags_array(1.0 * light[unit]) @ kernel, gram, terms, correction)


def _inverse_root_less_identity(kernel: np.ndarray, gram: np.ndarray) -> np.ndarray:
    """K R φ(R′KR) R′, where G = RR′ and φ(λ) = ((1 + λ)^(−1/2) − 1)/λ. G may be singular."""
    values, vectors = np.linalg.eigh(gram)
    factor = vectors * np.sqrt(np.maximum(values, 0))[:, None]
    values, vectors = np.linalg.eigh(factor.swapaxes(1, 2) @ kernel @ factor)
    root = np.sqrt(np.maximum(1 + values, 0))
    # A direction that the unit alone determines is dropped, as the pseudo-inverse does.
    phi = np.divide(-1, root * (1 + root), out=np.ones_like(root), where=root > 1e-6)
    factor = factor @ vectors
    return kernel @ (factor * phi[:, None]) @ factor.swapaxes(1, 2)
