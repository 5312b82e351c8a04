"""The data and designs of Heiler and Mareckova (2018), ready made."""

from typing import Any as _Any
from typing import NamedTuple as _NamedTuple

import numpy as _np

from pcs_jax._montecarlo.designs.design import Design as _Design

__all__ = ["figure_2_1", "figure_6_1", "table_a_1"]

_N = 400
_EQUAL, _UNEQUAL = (1, 1, 1, 1), (1, 1, 1, 10)

# Mean, variance and count for NJ before, NJ after, PA before and PA after.
_TABLE_A_1 = {
    "All chains": (
        (20.44, 82.92, 321),
        (21.03, 86.36, 319),
        (23.33, 140.57, 77),
        (21.17, 68.5, 77),
    ),
    "Burger King": (
        (22.16, 61.95, 131),
        (23.63, 70.63, 131),
        (29.42, 182.81, 33),
        (26.22, 50.31, 35),
    ),
    "KFC": ((12.79, 21.83, 67), (13.73, 39.60, 68), (10.71, 7.83, 12), (13.00, 11.59, 12)),
    "Roys": ((23.14, 109.36, 81), (21.73, 89.30, 78), (19.74, 32.96, 17), (15.81, 43.89, 17)),
    "Wendys": ((22.08, 79.99, 42), (23.40, 96.64, 42), (24.12, 61.20, 15), (22.10, 39.35, 13)),
}


class _Figure(_NamedTuple):
    design: _Design
    methods: list[str]
    delta: _np.ndarray
    titles: list[str]

    @property
    def grid(self) -> dict[str, _Any]:
        """The design's axes, for ``simulate``."""
        errors = {"errors": ["homoskedastic", "heteroskedastic"]} if len(self.titles) > 3 else {}
        return errors | {"means": list("ABC"), "delta": self.delta}


def table_a_1() -> dict[str, _np.ndarray]:
    """Table A.1, which summarises Card and Krueger's (1994) employment data, as columns [20].

    They are ``chain, state, period, mean, variance, count``. Each chain's four rows are NJ
    before, NJ after, PA before and PA after.
    """
    mean, variance, count = _np.reshape(list(_TABLE_A_1.values()), (-1, 3)).T
    return {
        "chain": _np.repeat(list(_TABLE_A_1), 4),
        "state": _np.tile(["NJ", "NJ", "PA", "PA"], 5),
        "period": _np.tile(["before", "after"], 10),
        "mean": mean,
        "variance": variance,
        "count": count.astype(int),
    }


def figure_2_1(delta: _Any = None) -> _Figure:
    """Figure 2.1: oracle estimators under normal errors.

    Returns ``design``, a grid [3, D] of designs A to C by ``delta`` [D], with ``methods``,
    ``delta``, the panels' ``titles``, and the ``grid`` for ``simulate``.
    """
    delta = _np.linspace(0, 1, 21) if delta is None else _np.atleast_1d(delta)
    patterns = _np.array([(0, 0, 0, 1), (0, 0, 0, 1), (0, 3, -2, 1)])
    variance = _np.array([_EQUAL, _UNEQUAL, _UNEQUAL])[:, None]
    design = _Design(patterns[:, None] * delta[:, None], variance, _N)
    methods = [f"oracle_{name}" for name in ("pcs", "ridge", "grr", "kernel")]
    return _Figure(design, methods, delta, [f"Design {name}" for name in "ABC"])


def figure_6_1(delta: _Any = None) -> _Figure:
    """Figure 6.1: plug-in estimators under log-normal errors.

    Returns ``design``, a grid [2, 3, D] of homoskedastic and heteroskedastic errors by designs A
    to C by ``delta`` [D], with ``methods``, ``delta``, the panels' ``titles``, and the ``grid`` for
    ``simulate``.
    """
    delta = _np.r_[0.0:8, 8:24:2, 24:41:4] if delta is None else _np.atleast_1d(delta)
    patterns = _np.array([(0, 0, 0, 1), (0, 0, -3, 1), (0, 2, -3, 1)])
    design = _Design(
        patterns[:, None] * delta[:, None] / _N**0.5,
        _np.array([_EQUAL, _UNEQUAL])[:, None, None],
        _N,
        errors="lognormal",
        pooled=_np.array([True, False])[:, None, None],
    )
    titles = [f"Design {name}, {kind}skedastic" for kind in ("homo", "hetero") for name in "ABC"]
    return _Figure(design, ["pcs", "ridge", "grr", "kernel", "mallows"], delta, titles)
