"""CR2 for means that are adjusted for covariates, in the notation of ``clusters``.

The columns of X are scaled so that M = I. A slot is one column of X within one unit: the dummy of
a cell that the unit has rows in, or a covariate. Over the slots, K and U′U are block diagonal with
a sparse block for each unit, so every unit is adjusted at once.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from pcs_jax._tables.labels.layout import Problems, Segments
from pcs_jax._tables.model.clusters import kernel_matrix, satterthwaite_dof
from pcs_jax._tables.model.covariance import Clustering, sparse_matrix

# Each cell's exact degrees of freedom cost a pass over all the units.
MAX_EXACT_CELLS = 20
# The size of K U′U up to which a power series is used for its inverse root.
_SERIES_RADIUS = 0.25
_BLOCK_ENTRIES = 2**21


class Regression(NamedTuple):
    """The rows [n] of a weighted regression on cell dummies and covariates."""

    cells: Segments
    rows: Segments  # each row's problem
    weight: np.ndarray
    share: np.ndarray  # of its cell's weight
    x: np.ndarray  # [n, q], centred within cells
    inverse: np.ndarray  # [P, q, q], (x′Wx)⁻¹, or zero if there is none
    offset: np.ndarray  # [C, q], the cell's covariate means less its problem's
    residual: np.ndarray


class AdjustedClusters:
    """Each unit's CR2 effect on the means and slopes, and the degrees of freedom of contrasts."""

    def __init__(
        self, regression: Regression, clustering: Clustering, pair: np.ndarray, problems: Problems
    ) -> None:
        from scipy import sparse

        cells, rows, weight = regression.cells, regression.rows, regression.weight
        self.problems, self.clustering, self.offset = problems, clustering, regression.offset
        units, width = clustering.units, regression.x.shape[1]
        self.cell_scale = cells.sum(weight) ** -0.5
        missing = ~regression.inverse.any((1, 2), keepdims=True)
        self.slope_scale = np.linalg.cholesky(regression.inverse + missing * np.eye(width))
        self.slope_scale *= ~missing
        x = sum(
            regression.x[:, k, None] * rows.to_rows(self.slope_scale[:, k]) for k in range(width)
        )

        slope_slots = len(clustering.cell) + np.arange(len(units.index) * width).reshape(-1, width)
        slope_columns = cells.size + np.arange(problems.size * width).reshape(-1, width)
        self.column = np.append(clustering.cell, units.to_rows(slope_columns))
        self.unit = np.append(clustering.unit, np.repeat(np.arange(len(units.index)), width))
        self.owner = np.append(problems.index, np.repeat(np.arange(problems.size), width))

        design = sparse_matrix(
            np.column_stack([cells.to_rows(self.cell_scale), x]).ravel(),
            np.repeat(np.arange(len(weight)), 1 + width),
            np.column_stack([pair, slope_slots[clustering.unit[pair]]]).ravel(),
            (len(weight), len(self.column)),
        )
        weighted = sparse.diags_array(weight) @ design
        plain, once, twice = design.T @ design, design.T @ weighted, weighted.T @ weighted
        self.gram = sparse.block_array([[plain, once], [once, twice]], format="csr")
        self.residual_sums = np.append(regression.residual @ design, regression.residual @ weighted)

        twice = twice.tocoo()
        size = len(self.owner)
        whole = sparse_matrix(
            twice.data, self.column[twice.row], self.column[twice.col], (size,) * 2
        )
        self.kernel = kernel_matrix(whole, sparse.eye_array(size))
        row, column = _arrow(clustering, slope_slots)
        local = sparse_matrix(
            whole[self.column[row], self.column[column]], row, column, twice.shape
        )
        self.inverse_root = _InverseRoot(
            kernel_matrix(local, sparse.eye_array(len(self.column))),
            self.gram,
            np.tile(self.unit, 2),
        )

    def effects(self) -> tuple[Any, np.ndarray]:
        """Each unit's effect on the means, sparse [units, C], and on the slopes [units, q]."""
        clustering, pairs = self.clustering, len(self.clustering.cell)
        scores = self.inverse_root.transposed(self.residual_sums)[len(self.column) :]
        shape = (len(clustering.units.index), len(self.cell_scale))
        on_means = scores[:pairs] * self.cell_scale[clustering.cell]
        on_slopes = np.einsum(
            "gkl,gl->gk",
            clustering.units.to_rows(self.slope_scale),
            scores[pairs:].reshape(shape[0], -1),
        )
        return sparse_matrix(on_means, clustering.unit, clustering.cell, shape), on_slopes

    def contrast_dof(self, coefficients: np.ndarray) -> np.ndarray:
        """Bell and McCaffrey's degrees of freedom [P] of a contrast [C] of the adjusted means."""
        coefficients = coefficients / np.abs(coefficients).max()
        on_slopes = -self.problems.sum(coefficients[:, None] * self.offset)
        scaled = np.append(
            coefficients * self.cell_scale, np.einsum("pk,pkl->pl", on_slopes, self.slope_scale)
        )
        combination = self.inverse_root(np.append(np.zeros(len(self.column)), scaled[self.column]))
        sums, unit = self.gram @ combination, np.tile(self.unit, 2)
        units, size = self.clustering.units, len(self.owner)
        spread = sparse_matrix(
            sums, unit, np.append(self.column, size + self.column), (len(units.index), 2 * size)
        )
        norm = np.bincount(unit, combination * sums)
        return satterthwaite_dof(norm, spread, self.kernel, units, self.owner)

    def cell_dof(self, unadjusted: np.ndarray) -> np.ndarray:
        """Each mean's degrees of freedom [C]. A large problem keeps the ``unadjusted`` ones."""
        problems, dof = self.problems, unadjusted.copy()
        position = np.arange(len(dof)) - problems.to_rows(problems.starts)
        exact = problems.to_rows(problems.sizes <= MAX_EXACT_CELLS)
        for j in np.unique(position[exact]):
            chosen = exact & (position == j)
            dof[chosen] = problems.to_rows(self.contrast_dof(chosen.astype(float)))[chosen]
        return dof


def _arrow(clustering: Clustering, slope_slots: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rows and columns of every two slots of one unit, but for two different dummies."""
    width, pairs = slope_slots.shape[1], np.arange(len(clustering.cell))
    dummy, slope = np.repeat(pairs, width), slope_slots[clustering.unit].ravel()
    left, right = np.repeat(slope_slots, width), np.tile(slope_slots, width).ravel()
    return np.concatenate([pairs, dummy, slope, left]), np.concatenate([pairs, slope, dummy, right])


class _InverseRoot:
    """Multiplies by (I + KG)^(−1/2), for sparse symmetric K and G with a block for each unit.

    A unit of little leverage, as most are, takes the binomial series, whose terms stay sparse.
    The others take an eigendecomposition.
    """

    def __init__(self, kernel: Any, gram: Any, unit: np.ndarray) -> None:
        from scipy import sparse

        radius = np.zeros(unit.max() + 1)
        np.maximum.at(radius, unit, abs(kernel) @ abs(gram).sum(1))
        light = radius <= _SERIES_RADIUS
        self.kernel, self.gram = sparse.diags_array(1.0 * light[unit]) @ kernel, gram
        self.terms = math.ceil(math.log(1e-14) / math.log(radius[light].max(initial=1e-14)))

        self.correction = sparse.csr_array(gram.shape)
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
                    self.correction += sparse_matrix(values, row, column, gram.shape)

    def __call__(self, vector: np.ndarray) -> np.ndarray:
        return self._series(self.kernel, self.gram, vector) + self.correction @ vector

    def transposed(self, vector: np.ndarray) -> np.ndarray:
        return self._series(self.gram, self.kernel, vector) + self.correction.T @ vector

    def _series(self, left: Any, right: Any, vector: np.ndarray) -> np.ndarray:
        result = term = vector
        for power in range(1, self.terms + 1):
            term = left @ (right @ term) * (0.5 / power - 1)
            result = result + term
        return result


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
