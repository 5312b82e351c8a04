"""Cluster-robust covariances of cell means, from sums over each cell × cluster pair.

CR2 (Bell and McCaffrey, 2002) multiplies cluster g's residuals by A_g = B_g^(−1/2), where
B_g = (I − H)_g (I − H)_g′ and H = X(X′WX)⁻¹X′W. With U = [X_g, W_g X_g] and M = (X′WX)⁻¹,

    B_g = I + U K U′,   K = [[M X′W²X M, −M], [−M, 0]],   A_g U = U (I + K U′U)^(−1/2)

so only the sums U′U and U′e are needed. Without covariates each pair has its own 2 × 2 block.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import numpy as np

from pcs_jax._tables.labels.codes import Codes, cross, densify
from pcs_jax._tables.labels.layout import Problems, Segments
from pcs_jax._tables.model.covariance import (
    TOO_FEW_ROWS,
    Blocks,
    Clustering,
    Correlated,
    Slopes,
    outer_products,
    sparse_matrix,
)
from pcs_jax._tables.read.statistics import ROUNDING, CellStatistics, Pairs

CLUSTER_TYPES = ("CR2", "CR1")
_ONE_CLUSTER = (
    "a cell lies within one cluster, so the covariance is singular; cluster at a finer level, or "
    "use coarser groups"
)


class _Adjusted(NamedTuple):
    """The vector a = A·p over each pair's rows [L], through its sums."""

    score: np.ndarray  # a′e
    plain: np.ndarray  # a′1
    weighted: np.ndarray  # a′p
    norm: np.ndarray  # a′a


def clustered_means(statistics: CellStatistics, problems: Problems, kind: str) -> Correlated:
    """The cell means with their CR2 or CR1 covariance."""
    blocks, pairs = Blocks(problems), statistics.pairs
    assert pairs is not None
    clustering = find_clustering(statistics, problems)
    size = problems.sum(statistics.count)
    residual_dof = size - problems.sizes

    dof = contrast_dof = None
    if kind == "CR1":
        factor = small_sample_factor(clustering, size, residual_dof)
        score = pairs.score * factor[problems.index[pairs.cell]]
    else:
        concentration = statistics.concentration()
        adjusted = _adjust(pairs, concentration)
        score, dof = adjusted.score, _cell_dof(adjusted, pairs.cell, concentration)
        contrast_dof = functools.partial(
            _contrast_dof, adjusted, clustering, concentration, problems
        )
    shape = (len(clustering.units.index), len(statistics.mean))
    effects = sparse_matrix(score, clustering.unit, pairs.cell, shape)

    total = statistics.count if statistics.weighted is None else statistics.weighted.total
    mean_square = problems.sum(total * statistics.square) / problems.sum(total)
    no_slopes = np.zeros((problems.size, 0))
    found = Correlated(
        mean=statistics.mean,
        blocks=blocks,
        entries=outer_products(effects, blocks),
        dof=clustering.per_cell() - 1.0 if dof is None else dof,
        problem_dof=clustering.units.count() - 1.0,
        thin=(statistics.square == 0) | clustering.balanced,
        slopes=Slopes(no_slopes, no_slopes),
        failures={TOO_FEW_ROWS: residual_dof <= 0},
        clustering=clustering,
        contrast_dof=contrast_dof,
    )
    pooled = mean_square * size / np.maximum(residual_dof, 1)
    return settle_thin_cells(found, problems.to_rows(pooled) * statistics.concentration(), problems)


def find_clustering(statistics: CellStatistics, problems: Problems) -> Clustering:
    """The units behind the pairs, and what they say of each cell."""
    pairs = statistics.pairs
    assert pairs is not None
    problem = problems.index[pairs.cell]
    cluster = Codes(pairs.cluster, int(pairs.cluster.max()) + 1)
    unit, example = densify(cross([Codes(problem, problems.size), cluster]))
    cells = Segments(pairs.cell, len(statistics.mean))
    noise = ROUNDING * np.abs(statistics.mean) + 1e-12 * np.sqrt(statistics.square)
    level = np.sqrt(cells.sum(pairs.score**2)) <= noise
    return Clustering(
        cell=pairs.cell,
        unit=unit,
        units=Segments(problem[example], problems.size),
        effective=1 / cells.sum(pairs.share**2),
        balanced=level & (cells.count() > 1) & (statistics.square > 0),
    )


def small_sample_factor(
    clustering: Clustering, size: np.ndarray, residual_dof: np.ndarray
) -> np.ndarray:
    """What CR1 multiplies each problem's residuals by [P]."""
    others = np.maximum(clustering.units.count() - 1, 1)
    return np.sqrt((1 + 1 / others) * (size - 1) / np.maximum(residual_dof, 1))


def settle_thin_cells(found: Correlated, stand_in: np.ndarray, problems: Problems) -> Correlated:
    """Give thin cells the variance ``stand_in`` [C], and fail a cell that has just one cluster."""
    assert found.clustering is not None
    thin = np.flatnonzero(found.thin)
    entries = found.entries.copy()
    entries[found.blocks.place(thin, thin)] += stand_in[thin]
    dof = np.where(found.thin, problems.to_rows(found.problem_dof), found.dof)
    alone = (dof == 0) | (~found.thin & (found.clustering.per_cell() == 1))
    failures = found.failures | {_ONE_CLUSTER: problems.sum(alone) > 0}
    return dataclasses.replace(found, entries=entries, dof=dof, failures=failures)


def _adjust(pairs: Pairs, concentration: np.ndarray) -> _Adjusted:
    """T^(−1/2) for the 2 × 2 matrix T = I + K U′U, from T's trace and determinant."""
    count, share, own = pairs.count, pairs.share, pairs.concentration
    whole = concentration[pairs.cell]
    root = np.sqrt((1 - share) ** 2 + count * np.maximum(whole - own, 0))
    scale = root * np.sqrt(np.maximum(2 - 2 * share + whole * count + 2 * root, 0))
    # A pair that is its whole cell has no residual to adjust.
    inverse = np.divide(1, scale, out=np.zeros_like(scale), where=root > 1e-7)
    on_one = (own - whole * share) * inverse
    on_share = (1 - share + whole * count + root) * inverse
    plain, weighted = on_one * count + on_share * share, on_one * share + on_share * own
    return _Adjusted(
        score=on_one * pairs.residual + on_share * pairs.score,
        plain=plain,
        weighted=weighted,
        norm=on_one * plain + on_share * weighted,
    )


def pair_dof(statistics: CellStatistics) -> np.ndarray:
    """Bell and McCaffrey's degrees of freedom for each unadjusted mean [C]."""
    assert statistics.pairs is not None
    concentration = statistics.concentration()
    return _cell_dof(_adjust(statistics.pairs, concentration), statistics.pairs.cell, concentration)


def _cell_dof(adjusted: _Adjusted, cell: np.ndarray, concentration: np.ndarray) -> np.ndarray:
    """``satterthwaite_dof`` for every single mean at once, its 2 × 2 products written out."""
    cells = Segments(cell, len(concentration))
    _, u, v, norm = adjusted
    own = u * (cells.to_rows(concentration) * u - 2 * v)
    uu, uv, vv = cells.sums(u * u, u * v, v * v)
    across = (concentration * uu - uv) ** 2 - 2 * uu * (concentration * uv - vv) + uv**2
    return _dof(cells.sum(norm + own), cells.sum(norm * (norm + 2 * own)) + across)


def _contrast_dof(
    adjusted: _Adjusted,
    clustering: Clustering,
    concentration: np.ndarray,
    problems: Problems,
    coefficients: np.ndarray,
) -> np.ndarray:
    from scipy import sparse

    size, units = len(concentration), clustering.units
    used = np.flatnonzero(coefficients[clustering.cell])
    cell, unit = clustering.cell[used], clustering.unit[used]
    weight = coefficients[cell] / np.abs(coefficients).max()
    sums = sparse_matrix(
        np.concatenate([weight * adjusted.plain[used], weight * adjusted.weighted[used]]),
        np.tile(unit, 2),
        np.concatenate([cell, size + cell]),
        (len(units.index), 2 * size),
    )
    norm = np.bincount(unit, weight**2 * adjusted.norm[used], len(units.index))
    kernel = kernel_matrix(sparse.diags_array(concentration), sparse.eye_array(size))
    return satterthwaite_dof(norm, sums, kernel, units, problems.index)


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
