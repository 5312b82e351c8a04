"""CR2 and its degrees of freedom, from sums over each cell × cluster pair.

CR2 (Bell and McCaffrey, 2002) multiplies cluster g's residuals by A_g = B_g^(−1/2), where
B_g = (I − H)_g (I − H)_g′ and H = X(X′WX)⁻¹X′W. With U = [X_g, W_g X_g] and M = (X′WX)⁻¹,

    B_g = I + U K U′,   K = [[M X′W²X M, −M], [−M, 0]],   A_g U = U (I + K U′U)^(−1/2)

so only the sums U′U and U′e are needed. Without covariates each pair has its own 2 × 2 block.
"""

from typing import Any, NamedTuple

import numpy as np

from pcs_jax._tables.labels.layout import Problems, Segments
from pcs_jax._tables.model.clusters import Clustering
from pcs_jax._tables.model.covariance import sparse_matrix
from pcs_jax._tables.read.statistics import Pairs


class PairCR2(NamedTuple):
    """The vector a = A·p over each pair's rows [L], through its sums."""

    plain: np.ndarray  # a′1
    weighted: np.ndarray  # a′p
    norm: np.ndarray  # a′a
    cell: np.ndarray
    unit: np.ndarray
    units: Segments  # each unit's problem
    concentration: np.ndarray  # [C]

    def cell_dof(self) -> np.ndarray:
        """``satterthwaite_dof`` for every single mean at once, its 2 × 2 products written out."""
        u, v, norm, concentration = self.plain, self.weighted, self.norm, self.concentration
        cells = Segments(self.cell, len(concentration))
        own = u * (cells.expand(concentration) * u - 2 * v)
        uu, uv, vv = cells.sums(u * u, u * v, v * v)
        across = (concentration * uu - uv) ** 2 - 2 * uu * (concentration * uv - vv) + uv**2
        return _dof(cells.sum(norm + own), cells.sum(norm * (norm + 2 * own)) + across)

    def contrast_dof(self, coefficients: np.ndarray, problems: Problems) -> np.ndarray:
        """Bell and McCaffrey's degrees of freedom [P] of a contrast [C] of the means."""
        from scipy import sparse

        size, units = len(coefficients), self.units
        used = np.flatnonzero(coefficients[self.cell])
        cell, unit = self.cell[used], self.unit[used]
        weight = coefficients[cell] / np.abs(coefficients).max()
        sums = sparse_matrix(
            np.concatenate([weight * self.plain[used], weight * self.weighted[used]]),
            np.tile(unit, 2),
            np.concatenate([cell, size + cell]),
            (len(units.index), 2 * size),
        )
        norm = np.bincount(unit, weight**2 * self.norm[used], len(units.index))
        kernel = kernel_matrix(sparse.diags_array(self.concentration), sparse.eye_array(size))
        return satterthwaite_dof(norm, sums, kernel, units, problems.index)


def pair_cr2(
    pairs: Pairs, concentration: np.ndarray, clustering: Clustering
) -> tuple[PairCR2, np.ndarray]:
    """The adjustment, and each pair's effect a′e on its cell's mean [L].

    T^(−1/2), for the 2 × 2 matrix T = I + K U′U, comes from T's trace and determinant.
    """
    cell, _, count, share, own, score, residual = pairs
    whole = concentration[cell]
    root = np.sqrt((1 - share) ** 2 + count * np.maximum(whole - own, 0))
    scale = root * np.sqrt(np.maximum(2 - 2 * share + whole * count + 2 * root, 0))
    # A pair that is its whole cell has no residual to adjust.
    inverse = np.divide(1, scale, out=np.zeros_like(scale), where=root > 1e-7)
    on_one = (own - whole * share) * inverse
    on_share = (1 - share + whole * count + root) * inverse
    plain, weighted = on_one * count + on_share * share, on_one * share + on_share * own
    norm = on_one * plain + on_share * weighted
    found = PairCR2(plain, weighted, norm, cell, clustering.unit, clustering.units, concentration)
    return found, on_one * residual + on_share * score


def kernel_matrix(sandwich: Any, bread: Any) -> Any:
    """K [2D, 2D], from the sparse matrices M X′W²X M and M."""
    from scipy import sparse

    return sparse.block_array([[sandwich, -bread], [-bread, None]], format="csr")


def satterthwaite_dof(
    norm: np.ndarray, sums: Any, kernel: Any, units: Segments, owner: np.ndarray
) -> np.ndarray:
    """tr(Ω)²/tr(Ω²) in each problem [P], for Ω = diag(a′a) + Z K Z′ [units, units].

    A contrast c has a = A_g W_g X_g M c in unit g. ``norm`` holds a′a, the sparse ``sums`` Z holds
    a′U, and ``owner`` [D] is the problem of each column of X. Ω itself is never formed.
    """
    mapped = sums @ kernel
    own = mapped.multiply(sums).sum(1)
    product = mapped.T @ sums
    across = Segments(np.tile(owner, 2), units.size).sum(product.multiply(product.T).sum(1))
    return _dof(units.sum(norm + own), units.sum(norm * (norm + 2 * own)) + across)


def _dof(trace: np.ndarray, squares: np.ndarray) -> np.ndarray:
    return np.maximum(np.divide(trace**2, squares, out=np.ones_like(trace), where=squares > 0), 1)
