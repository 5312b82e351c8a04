"""Student t quantiles, which JAX lacks."""

import functools
import math
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev, legendre

_DEGREE = 24
_FEWEST_DOF = 0.5


def t_critical_value(dof: Any, level: float) -> Any:
    """The two-sided critical value for ``dof`` from 0.5 to infinity; infinite below that.

    Its logarithm is smooth in 1/dof, so a Chebyshev series fitted once for each level gives it to
    1e-9, at a few operations for each cell and with a derivative. It takes NumPy or JAX arrays.
    """
    xp = dof.__array_namespace__()
    x = _position(xp.maximum(dof, _FEWEST_DOF))
    first, *rest = log_t_series(level)
    following = after = xp.zeros_like(x)
    for coefficient in reversed(rest):
        following, after = coefficient + 2 * x * following - after, following
    return xp.where(dof < _FEWEST_DOF, xp.inf, xp.exp(first + x * following - after))


def _position(dof: Any) -> Any:
    """Maps dof from infinity down to 0.5 onto [−1, 1]."""
    return 2 * (_FEWEST_DOF + 2) / (dof + 2) - 1


@functools.cache
def log_t_series(level: float) -> list[float]:
    """The Chebyshev coefficients of the log critical value."""

    def log_quantile(x: Any) -> Any:
        return np.log(_exact_critical_value(2 * (_FEWEST_DOF + 2) / (x + 1) - 2, level))

    return chebyshev.chebinterpolate(log_quantile, _DEGREE).tolist()


def _exact_critical_value(dof: np.ndarray, level: float) -> np.ndarray:
    """SciPy has this, but importing it would take a tenth of a small fit's whole time.

    With t = √dof·sinh(u), the density of u is proportional to cosh(u)^−dof. Its integral is
    concave, so Newton's method rises to the root from zero.
    """
    log_gamma = np.vectorize(math.lgamma)
    wanted = level * math.sqrt(math.pi) / 2 * np.exp(log_gamma(dof / 2) - log_gamma(dof / 2 + 0.5))
    nodes, weights = legendre.leggauss(64)
    u = np.zeros_like(dof)
    for _ in range(30):
        mass = u / 2 * (weights @ np.cosh(np.outer(nodes + 1, u / 2)) ** -dof)
        u += (wanted - mass) * np.cosh(u) ** dof
    return np.sqrt(dof) * np.sinh(u)
