"""One shrinkage problem, screened so that a method never meets a bad number."""

import dataclasses

import jax.numpy as jnp
from jax import Array, lax

from pcs_jax._arrays.arithmetic import any_of, largest, not_finite, ratio, root, total
from pcs_jax._arrays.linalg import inverse_cholesky
from pcs_jax._arrays.spread import spread
from pcs_jax._arrays.status import Status, first_failure, flag
from pcs_jax._cells.cells import Cells
from pcs_jax._protocol.basis import column_basis
from pcs_jax._protocol.projection import Projection

_EMPTY, _USABLE, _HUGE, _INVALID = range(4)


@dataclasses.dataclass(frozen=True)
class Problem:
    """What ``Method.fit`` is given: one problem of J cells, with every entry finite.

    Attributes:
        mean: [J], ȳ_j; zero in an empty cell.
        variance: [J], v_j, the variance of the mean; zero in an empty or exactly known cell.
        precision: [J], a_j = 1/v_j; zero in an empty cell, and huge in an exactly known one.
        count: [J], n_j; zero in an empty cell.
        observed: [J], false in an empty cell.
        project: maps means [J] to the target's generalised least squares fit of them [J].
        deviation: [J], d_j, the mean less the target's fit; zero in an empty cell.
        wald: [], Q = d′V⁻¹d.
        counted: ``"trials"`` or ``"exposure"`` if the cells came from ``Cells.from_counts``.
        target: [J, p], with zero for an entry that is not finite; None for a common mean.
    """

    mean: Array
    variance: Array
    precision: Array
    count: Array
    observed: Array
    project: Projection
    deviation: Array
    wald: Array
    counted: str | None = None
    target: Array | None = None
    # project(mean), and for a common mean whether it and every deviation from it are finite.
    _fitted: Array | None = None
    _in_range: Array | None = None
    # Σ(y − ȳ)² of each cell's rows, if the cells came from rows.
    _row_spread: Array | None = None

    @property
    def size(self) -> Array:
        """[], the number of observed cells."""
        return total(self.observed.astype(self.mean.dtype))

    @property
    def residual_dof(self) -> Array:
        """[], r = J − p, the degrees of freedom that the target leaves."""
        left = jnp.where(self.variance > 0, 1 - self.project.leverage(), 0)
        return jnp.round(total(lax.stop_gradient(left)))


def usable_cells(cells: Cells) -> Array:
    """Which cells [J] of one problem are neither empty nor invalid."""
    count, variance = cells.count, cells.variance
    usable = (count > 0) & (count < jnp.inf) & (variance >= 0) & (variance < jnp.inf)
    return usable & jnp.isfinite(cells.mean)


def screen(cells: Cells) -> tuple[Array, Array]:
    """The usable cells [J] of one problem, and the status [] that its cells give it."""
    return usable_cells(cells), _status_of(cells, largest(_marks(cells)))


def _marks(cells: Cells) -> Array:
    """What each cell is, in codes whose maximum says what the problem is."""
    usable = usable_cells(cells)
    empty = (cells.count == 0) | ((cells.variance == jnp.inf) & (cells.count > 0))
    huge = jnp.abs(cells.mean) > jnp.finfo(cells.mean.dtype).max / 2
    marks = jnp.where(usable, jnp.where(huge, _HUGE, _USABLE), jnp.where(empty, _EMPTY, _INVALID))
    return marks.astype(cells.mean.dtype)


def _status_of(cells: Cells, mark: Array) -> Array:
    invalid, no_data = (
        flag(mark == _INVALID, Status.INVALID_CELL),
        flag(mark == _EMPTY, Status.NO_DATA),
    )
    return first_failure(cells.status, invalid, no_data)


def pose(cells: Cells, observed: Array, target: Array | None) -> tuple[Problem, Array]:
    """The problem of the ``observed`` cells, and the status of its cells, target and covariance."""
    general = target is not None or cells.covariance is not None
    mean, variance, precision, count = _screened(cells, observed, general)

    basis = whitener = target_status = covariance_status = None
    if target is not None:
        unknown = not_finite(target)
        target = jnp.where(unknown, 0, target)
        basis = column_basis(target, observed)
        target_status = flag(any_of(observed & unknown.any(1)), Status.INVALID_TARGET)
    if cells.covariance is not None:
        whitener, covariance_status = _whitener(cells.covariance, variance, observed)

    if general:
        project = Projection(precision, basis, whitener)
        fitted, mark, in_range = project(mean), largest(_marks(cells)), None
        deviation = jnp.where(observed, mean - fitted, 0)
        wald = project.inner(deviation, deviation)
    else:
        found = spread(precision, mean, _marks(cells))
        centre, wald, mark = found.origin + found.offset, found.squares, found.mark
        project = Projection(precision, mass=found.mass)
        fitted = jnp.broadcast_to(centre, mean.shape)
        deviation = jnp.where(observed, found.gap(mean), 0)
        in_range = (mark != _HUGE) & jnp.isfinite(centre) & ~jnp.isnan(wald)
    row_spread = None if cells._rows is None else cells._rows.spread
    problem = Problem(
        mean=mean,
        variance=variance,
        precision=precision,
        count=count,
        observed=observed,
        project=project,
        deviation=deviation,
        wald=wald,
        counted=cells.counted,
        target=target,
        _fitted=fitted,
        _in_range=in_range,
        _row_spread=None if row_spread is None else jnp.where(observed, row_spread, 0),
    )
    return problem, first_failure(_status_of(cells, mark), target_status, covariance_status)


def _screened(cells: Cells, observed: Array, general: bool) -> tuple[Array, Array, Array, Array]:
    """The mean, its variance, its precision and the count."""
    mean, within, count = (
        jnp.where(observed, x, 0) for x in (cells.mean, cells.variance, cells.count)
    )
    precision = ratio(count, within)
    exact = _exact_precision(precision, general)
    return mean, ratio(within, count), jnp.where(observed & (within == 0), exact, precision), count


def _exact_precision(precision: Array, general: bool) -> Array:
    """A stand-in for infinity, beside which the other cells do not move the fit."""
    info = jnp.finfo(precision.dtype)
    if not general:
        # A power of two gives a common mean without rounding, and needs no pass over the cells.
        return jnp.asarray(2.0 ** (5 * info.maxexp // 8), precision.dtype)
    # A factorisation loses the other cells if one row is too much heavier.
    mass = lax.stop_gradient(total(precision))
    return jnp.where(mass > 0, mass, 1) * float(info.eps) ** -0.7


def _whitener(covariance: Array, variance: Array, observed: Array) -> tuple[Array, Array]:
    """The correlation's inverse Cholesky factor, or the identity and a status if it has none."""
    noisy = variance > 0
    identity = jnp.eye(len(variance), dtype=variance.dtype)
    pairs = noisy[:, None] & noisy
    scale = ratio(1, root(variance))
    finite = jnp.where(pairs & jnp.isfinite(covariance), covariance, 0)
    correlation = jnp.where(pairs, scale[:, None] * finite * scale, identity)

    eps = float(jnp.finfo(variance.dtype).eps)
    probe = lax.stop_gradient(correlation)
    pivots = jnp.diagonal(inverse_cholesky(probe)) ** -2
    stray = observed[:, None] & observed & (finite != covariance)
    sound = (
        (pivots > max(eps**0.7, 4 * eps * len(variance))).all()
        & (jnp.abs(probe - probe.T) <= eps**0.35).all()
        & ~stray.any()
    )
    factor = inverse_cholesky(jnp.where(sound, correlation, identity))
    return factor, flag(~sound, Status.SINGULAR_COVARIANCE)
