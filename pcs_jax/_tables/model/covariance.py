"""The covariance of the cell means under clusters or covariates, for every problem at once."""

import dataclasses
from typing import Any

import numpy as np

from pcs_jax._cells.cells import MAX_COVARIANCE_CELLS
from pcs_jax._tables.labels.layout import Problems

MAX_ENTRIES = 5 * 10**7


@dataclasses.dataclass(frozen=True, kw_only=True)
class Covariance:
    """diag(own) + E′E + offset·shared′ + shared·offset′ within each problem, never formed whole."""

    own: np.ndarray  # [C]
    effects: Any  # E, sparse [units, C]: each cluster's effect on each mean
    offset: np.ndarray  # [C, q], the cell's covariate means less its problem's
    shared: np.ndarray  # [C, q], what the slopes' errors add

    def diagonal(self) -> np.ndarray:
        """The variance of each mean [C]."""
        variance = self.own + self.effects.power(2).sum(0) + 2 * (self.offset * self.shared).sum(1)
        return np.maximum(variance, 0)

    def times(self, weight: np.ndarray, problems: Problems) -> np.ndarray:
        """The product [C] with a vector [C]."""
        product = self.own * weight + self.effects.T @ (self.effects @ weight)
        for left, right in ((self.offset, self.shared), (self.shared, self.offset)):
            product += (left * problems.total(right * weight[:, None])).sum(1)
        return product

    def dense(self, cells: np.ndarray, present: np.ndarray) -> np.ndarray:
        """The matrices [B, J, J] of problems with these ``cells`` [B, J]; 0 if not ``present``."""
        matrix = self.offset[cells] @ self.shared[cells].swapaxes(1, 2)
        matrix = matrix + matrix.swapaxes(1, 2)
        matrix *= present[:, :, None] & present[:, None]
        (problem, position), effects = np.nonzero(present), self.effects[:, cells[present]]
        matrix[problem, position, position] += self.own[cells[present]]
        products = (effects.T @ effects).tocoo()
        matrix[problem[products.row], position[products.row], position[products.col]] += (
            products.data
        )
        return matrix


def check_size(problems: Problems) -> None:
    """Refuse covariances that would be too large to form."""
    entries = int((problems.sizes**2).sum())
    if problems.sizes.max() > MAX_COVARIANCE_CELLS or entries > MAX_ENTRIES:
        raise ValueError(
            f"with cluster or covariates this method is limited to {MAX_COVARIANCE_CELLS:,} cells "
            f"in a problem and {MAX_ENTRIES:,} covariances in all, and it would need "
            f"{problems.sizes.max():,} and {entries:,}; use the method eb, which has no such limit"
        )


def sparse_matrix(values: Any, rows: Any, columns: Any, shape: tuple[int, int]) -> Any:
    """A sparse matrix, in which the values given for one place add up."""
    from scipy import sparse

    return sparse.csr_array((values, (rows, columns)), shape)
