"""Posterior intervals for rates. Those of a fitted prior allow for its error, and for outliers."""

import jax
import jax.numpy as jnp
from jax import Array

from pcs_jax._arrays.arithmetic import ratio, root, total
from pcs_jax._arrays.mapping import map_problems
from pcs_jax._arrays.routes import Route
from pcs_jax._methods.rates.likelihood import Prior, Rates, misfit
from pcs_jax._methods.rates.prior import common_rate
from pcs_jax._solvers.lanes import add_lane

_GRID_POINTS = 12


def known_prior_bounds(cells: Rates, prior: Prior, z: Array, bounded: bool) -> tuple[Array, Array]:
    """The quantiles [J] of each cell's posterior that match the normal critical values ``z``."""
    rate, size = cells
    prior_size = 1 / prior.dispersion
    events, failures = size * rate + prior_size * prior.mean, size * (1 - rate)
    return _quantiles(events, failures + prior_size * prior.rest, size + prior_size, z, 0, bounded)


def fitted_prior_bounds(
    cells: Rates, prior: Prior, z: Array, bounded: bool, kernel: str | None
) -> tuple[Array, Array]:
    """The ends [J] of each cell's interval, from its posterior averaged over likely priors."""
    rate, size = cells
    prior = _with_some_events(prior, size, bounded)

    dispersions, widths = _grid(cells, prior)
    priors, mean_variance, centres, variances = _posteriors(
        add_lane(cells), add_lane(prior), dispersions, bounded
    )
    # The prior's mean is integrated out by Laplace's approximation.
    evidence = jnp.log(mean_variance) / 2 - _misfits(cells, priors, bounded, kernel)
    weight = jax.nn.softmax(evidence + jnp.log(widths))
    centre = (weight[None] * centres).sum(1)
    variance = (weight[None] * (variances + (centres - centre[:, None]) ** 2)).sum(1)

    # The beta or gamma law of that mean and variance, but never wider than the cell's own.
    unit_variance = centre * (1 - centre) if bounded else centre
    effective = jnp.maximum(ratio(unit_variance, variance) - int(bounded), size)
    effective = jnp.where(size > 0, effective, 1)
    # A quarter of an event on the side being bounded allows for counts being whole.
    shrunk = _quantiles(centre * effective, (1 - centre) * effective, effective, z, 0.25, bounded)

    # A cell far from the others may not share their prior. Its interval grows to hold its own
    # exact one, wholly so at a distance that chance gives once in some thirty problems.
    own = _quantiles(rate * size, (1 - rate) * size, jnp.where(size > 0, size, 1), z, 1, bounded)
    likely = prior._replace(dispersion=jnp.exp(total(weight * jnp.log(dispersions))))
    deviance = 2 * misfit(cells, likely, bounded)[0]
    far = jnp.sqrt(2 * jnp.log(5 * total(jnp.sign(size)) + 1))
    doubt = jnp.clip(1 + (root(jnp.maximum(deviance, 0)) - far) / 1.5, 0, 1)
    return (
        shrunk[0] + doubt * jnp.minimum(own[0] - shrunk[0], 0),
        shrunk[1] + doubt * jnp.maximum(own[1] - shrunk[1], 0),
    )


def _with_some_events(prior: Prior, size: Array, bounded: bool) -> Prior:
    """The prior, changed if need be to expect half an event in all, and half a failure."""
    half = 0.5 / jnp.where(total(size) > int(bounded), total(size), 1)
    rest = jnp.maximum(prior.rest, half) if bounded else prior.rest
    return Prior(jnp.maximum(prior.mean, half), rest, prior.dispersion)


def _grid(cells: Rates, prior: Prior) -> tuple[Array, Array]:
    """Dispersions [G] around the fitted one, and their weights before the data are seen.

    The points are dense within a standard error of the fit, and reach out geometrically. The
    weights are flat in the prior's variance while that is small beside a typical cell's noise,
    and flat in its standard deviation beyond, so that a few cells are enough to bound it.
    """
    size = cells.size
    information = size / (1 + prior.dispersion * size)
    unit = jnp.where(total(information) > 0, total(information), 1)
    share = information / unit
    # A cell that all but fixes the mean says little of the spread, and so does one of few events.
    expected = size * prior.mean * prior.rest
    precision = total((share * (1 - share)) ** 2 * expected / (2 * expected + 1))
    typical = jnp.maximum(total(jnp.sign(size)), 1) / unit
    error = 1 / (unit * root(precision) + 0.1 / typical)

    fitted = root(prior.dispersion)
    scale = error / (jnp.sqrt(prior.dispersion + error) + fitted)
    start, end = -jnp.arcsinh(jnp.minimum(fitted / scale, 6)), jnp.arcsinh(8 + typical**0.5 / scale)
    place = (
        start + (end - start) * (jnp.arange(_GRID_POINTS, dtype=size.dtype) + 0.5) / _GRID_POINTS
    )
    dispersions = (fitted + scale * jnp.sinh(place)) ** 2
    return dispersions, jnp.cosh(place) / jnp.sqrt(1 + typical / (2 * dispersions))


def _posteriors(
    cells: Rates, fitted: Prior, dispersion: Array, bounded: bool
) -> tuple[Prior, Array, Array, Array]:
    """The best prior [G] of each dispersion, its mean's variance, and the cells' moments [J, G]."""
    rate, size = cells
    # The best mean moves with the dispersion about as the precision-weighted rate does.
    before, after = (
        _with_some_events(common_rate(cells, size / (1 + x[None] * size), bounded), size, bounded)
        for x in (fitted.dispersion, dispersion)
    )
    prior = Prior.from_odds(fitted.odds * after.odds / before.odds, dispersion, bounded)
    removed = 1 / (1 + dispersion[None] * size)
    mass, spread = total(size * removed), dispersion[None] * removed
    mean_variance = prior.mean * prior.rest / jnp.where(mass > 0, mass, 1)

    centre = removed * prior.mean[None] + spread * size * rate
    variance = spread * centre * ((1 - centre) / (1 + spread) if bounded else 1)
    return prior, mean_variance, centre, variance + removed**2 * mean_variance[None]


def _misfits(cells: Rates, priors: Prior, bounded: bool, kernel: str | None) -> Array:
    """The cells' whole ``misfit`` [G] under each prior, which is most of an interval's cost."""

    def one_problem(rate: Array, size: Array, *prior: Array) -> Array:
        return jnp.add(*misfit(add_lane(Rates(rate, size)), Prior(*prior), bounded)).sum(0)

    route = Route(4 * _GRID_POINTS * len(cells.rate), kernel)
    return map_problems(one_problem, [*cells, *priors], [1] * 5, route)


def _quantiles(
    events: Array, failures: Array, size: Array, z: Array, added: float, bounded: bool
) -> tuple[Array, Array]:
    """Of Beta(events, failures) or Gamma(events, size), with ``added`` on the side bounded."""
    # The approximations fail for a smaller shape, whose quantiles this only widens.
    events, failures = jnp.maximum(events, 0.25), jnp.maximum(failures, 0.25)
    if not bounded:
        return _gamma_quantile(events, -z) / size, _gamma_quantile(events + added, z) / size
    odds_for = _lower_odds(events, failures + added, z)
    return odds_for / (1 + odds_for), 1 / (1 + _lower_odds(failures, events + added, z))


def _gamma_quantile(shape: Array, z: Array) -> Array:
    """By Wilson and Hilferty's (1931) cube-root approximation."""
    ninth = 1 / (9 * shape)
    return shape * jnp.maximum(1 - ninth + z * jnp.sqrt(ninth), 0) ** 3


def _lower_odds(events: Array, failures: Array, z: Array) -> Array:
    """The odds at the beta law's lower quantile, by Paulson's (1942) cube-root approximation."""
    a, b = 1 / (9 * events), 1 / (9 * failures)
    room = jnp.maximum((1 - a) ** 2 - z**2 * a, 0)
    cube_root = room / ((1 - a) * (1 - b) + z * jnp.sqrt((1 - b) ** 2 * a + b * room))
    return events / failures * cube_root**3
