"""The designs on which ``coverage`` tries the default options. z is standard normal."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.special import expit, logit

Generator = np.random.Generator
Columns = dict[str, np.ndarray]


@dataclasses.dataclass(frozen=True)
class Sample:
    """Replications of a design: rows with the columns ``run``, ``g`` and ``y``, and the truth."""

    rows: Columns
    truth: np.ndarray  # [runs, J]
    size: np.ndarray  # [runs, J]


@dataclasses.dataclass(frozen=True)
class Design:
    """A way to draw samples, the options that it needs, and whether a caution may stand in."""

    name: str
    draw: Callable[[Generator, int], Sample]
    runs: int
    options: dict[str, Any] = dataclasses.field(default_factory=dict)
    may_caution: bool = False
    well_behaved: bool = False
    # The cells [runs, J] whose coverage is scored, if not all.
    scored: Callable[[Sample], np.ndarray] | None = None
    groups: tuple[str, ...] = ("g",)
    did: bool = False  # score the difference in differences, and not the cells

    @property
    def method(self) -> str:
        return self.options.get("method", "pcs")


def normal(rng: Generator, mean: np.ndarray, cell: np.ndarray) -> Columns:
    return {"y": rng.normal(mean[cell])}


def binary(rng: Generator, mean: np.ndarray, cell: np.ndarray) -> Columns:
    return {"y": 1.0 * (rng.random(len(cell)) < mean[cell])}


def poisson(rng: Generator, mean: np.ndarray, cell: np.ndarray) -> Columns:
    return {"y": 1.0 * rng.poisson(mean[cell])}


def clumped(rng: Generator, mean: np.ndarray, cell: np.ndarray) -> Columns:
    return {"y": 1.0 * rng.poisson(rng.gamma(0.2, 5 * mean[cell]))}


def lognormal(sigma: float) -> Callable[..., Columns]:
    return lambda rng, mean, cell: {"y": rng.lognormal(np.log(mean[cell]) - sigma**2 / 2, sigma)}


def purchases(rng: Generator, mean: np.ndarray, cell: np.ndarray) -> Columns:
    return {"y": 20 * lognormal(1)(rng, mean, cell)["y"] * (rng.random(len(cell)) < 0.05)}


def unequal(rng: Generator, mean: np.ndarray, cell: np.ndarray) -> Columns:
    return {"y": rng.normal(mean[cell], rng.lognormal(0, 0.5, len(mean))[cell])}


def proportional(rng: Generator, mean: np.ndarray, cell: np.ndarray) -> Columns:
    return {"y": rng.normal(mean[cell], mean[cell])}


def heavy_tailed(rng: Generator, mean: np.ndarray, cell: np.ndarray) -> Columns:
    return {"y": mean[cell] + rng.standard_t(4, len(cell))}


def weighted(rng: Generator, mean: np.ndarray, cell: np.ndarray, sigma: float = 1) -> Columns:
    return normal(rng, mean, cell) | {"w": rng.lognormal(0, sigma, len(cell))}


def precise(rng: Generator, mean: np.ndarray, cell: np.ndarray) -> Columns:
    sd = np.where(rng.random(len(cell)) < 0.4, 10, 0.5)
    return {"y": rng.normal(mean[cell], sd), "w": sd**-2.0}


def cells(
    count: int,
    sizes: tuple[int, int],
    means: Callable[[np.ndarray], np.ndarray],
    rows: Callable[..., Columns],
    *,
    size_correlation: float = 0,
    target_correlation: float = 0,
) -> Callable[[Generator, int], Sample]:
    """``count`` cells of uniform sizes, whose true means are a function of z."""

    def draw(rng: Generator, runs: int) -> Sample:
        size = rng.integers(sizes[0], sizes[1] + 1, (runs, count))
        z, x = rng.normal(size=(2, runs, count))
        z = np.sqrt(1 - size_correlation**2 - target_correlation**2) * z + target_correlation * x
        if size_correlation:
            z += size_correlation * (size - size.mean()) / size.std()
        truth, cell = means(z), np.repeat(np.arange(size.size), size.ravel())
        labels = {"run": cell // count, "g": cell % count, "a": cell % 5, "x": x.ravel()[cell]}
        return Sample(labels | rows(rng, truth.ravel(), cell), truth, size)

    return draw


def totals(
    sizes: tuple[int, int], means: Callable[[np.ndarray], np.ndarray], trials: bool
) -> Callable[[Generator, int], Sample]:
    """200 cells with one row each: events ``y`` against the trials or exposure ``n``."""

    def draw(rng: Generator, runs: int) -> Sample:
        size = rng.integers(sizes[0], sizes[1] + 1, (runs, 200))
        truth = means(rng.normal(size=size.shape))
        events = rng.binomial(size, truth) if trials else rng.poisson(size * truth)
        run, cell = np.indices(size.shape).reshape(2, -1)
        return Sample({"run": run, "g": cell, "y": events.ravel(), "n": size.ravel()}, truth, size)

    return draw


def events(
    sizes: list[int], means: Callable[..., np.ndarray], rows: int = 1, dispersion: float = 1
) -> Callable[[Generator, int], Sample]:
    """Cells of ``rows`` rows with these trials each, whose shares vary about the cell's."""

    def draw(rng: Generator, runs: int) -> Sample:
        truth = means(rng.normal(size=(runs, len(sizes))))
        run, cell, _ = np.indices((runs, len(sizes), rows)).reshape(3, -1)
        share, size = truth[run, cell], np.array(sizes)[cell]
        if dispersion > 1:
            mass = (size - dispersion) / (dispersion - 1)
            share = rng.beta(mass * share, mass * (1 - share))
        columns = {"run": run, "g": cell, "y": rng.binomial(size, share), "n": size}
        return Sample(columns, truth, np.tile(sizes, (runs, 1)))

    return draw


def crossed(rng: Generator, runs: int) -> Sample:
    """10 × 10 cells of 20 to 200 trials, with effects for both factors on the logit scale."""
    z = rng.normal(size=(runs, 10, 1)) + rng.normal(size=(runs, 1, 10))
    truth = expit(-3 + 0.7 * (z + rng.normal(0, 0.5, z.shape)))
    size, (run, a, b) = rng.integers(20, 201, z.shape), np.indices(z.shape).reshape(3, -1)
    rows = {"run": run, "a": a, "b": b, "y": rng.binomial(size, truth).ravel(), "n": size.ravel()}
    return Sample(rows, truth.reshape(runs, -1), size.reshape(runs, -1))


def classes(
    count: int,
    clusters: tuple[int, int],
    *,
    sorting: float | None = None,
    share: float | None = None,
) -> Callable[[Generator, int], Sample]:
    """Cells (teachers) of clusters (classes) of 5 to 25 rows, with an ICC of 0.2.

    With ``sorting``, rows have a covariate ``x`` whose mean follows the cell's by that much. With
    a typical ``share``, they are 0 or 1.
    """

    def draw(rng: Generator, runs: int) -> Sample:
        z = rng.normal(size=(runs, count))
        truth = _scores(z) if share is None else _share(share, 0.4)(z)
        owner = np.repeat(np.arange(z.size), rng.integers(clusters[0], clusters[1] + 1, z.size))
        cluster = np.repeat(np.arange(len(owner)), rng.integers(5, 26, len(owner)))
        cell, mean = owner[cluster], truth.ravel()[owner]
        rows = {"run": cell // count, "g": cell % count, "a": cell % 5, "cluster": cluster}
        if share is not None:
            rows |= binary(rng, rng.beta(4 * mean, 4 * (1 - mean)), cluster)
        else:
            rows |= normal(rng, rng.normal(mean, 0.5), cluster)
        if sorting is not None:
            x = rng.normal(sorting * z.ravel()[cell])
            # The means are adjusted to each replication's average x.
            x -= (np.bincount(rows["run"], x) / np.bincount(rows["run"]))[rows["run"]]
            rows |= {"x": x, "y": rows["y"] + 0.7 * x}
        return Sample(rows, truth, np.bincount(cell).reshape(z.shape))

    return draw


def panel(
    clusters: int, treated: int, size_sigma: float = 0, covariate: bool = False
) -> Callable[[Generator, int], Sample]:
    """Two arms in two periods, with shocks to each cluster and to each cluster in each period.

    The cells are 2·treated + period, and a cluster has about 20 rows in each period.
    """

    def draw(rng: Generator, runs: int) -> Sample:
        size = np.ceil(20 * rng.lognormal(-(size_sigma**2) / 2, size_sigma, (runs, clusters, 1)))
        place = np.repeat(np.arange(runs * clusters * 2), np.repeat(size.astype(int), 2))
        run, cluster, period = np.unravel_index(place, (runs, clusters, 2))
        shock = rng.normal(size=(runs, clusters, 1)) + rng.normal(0, 0.5, (runs, clusters, 2))
        arm, truth = 1 * (cluster < treated), np.array([10.0, 10, 10, 11])
        x = rng.normal(size=len(place))
        y = rng.normal(truth[2 * arm + period] + shock.ravel()[place] + covariate * x)
        rows = {"run": run, "arm": arm, "period": period, "cluster": cluster, "x": x, "y": y}
        return Sample(rows, np.tile(truth, (runs, 1)), np.ones((runs, 4)))

    return draw


def _share(centre: float, slope: float) -> Callable[[np.ndarray], np.ndarray]:
    return lambda z: expit(logit(centre) + slope * z)


def _scaled(centre: float, slope: float) -> Callable[[np.ndarray], np.ndarray]:
    return lambda z: centre * np.exp(slope * z)


def _scores(z: np.ndarray) -> np.ndarray:
    return 3 + 0.3 * z


def _one_apart(z: np.ndarray) -> np.ndarray:
    """For cells of 25 rows: a spread of half a standard error, and the last at 12."""
    return 3 + np.where(np.arange(z.shape[1]) < z.shape[1] - 1, 0.1 * z, 2.4)


def _last_cell(sample: Sample) -> np.ndarray:
    return sample.truth == sample.truth[:, -1:]


def _smallest_fifth(sample: Sample) -> np.ndarray:
    return sample.size <= np.quantile(sample.size, 0.2)


def _eb(name: str, draw: Any, runs: int = 100, method: str = "eb", **fields: Any) -> Design:
    return Design(name, draw, runs, {"method": method} | fields.pop("options", {}), **fields)


def _did(name: str, draw: Any, **options: Any) -> Design:
    return Design(
        name, draw, 2000, {"cluster": "cluster"} | options, groups=("arm", "period"), did=True
    )


TRIALS, CLUSTERS = {"trials": "n"}, {"cluster": "cluster"}
SMALL, LARGE = (5, 50), (20, 200)
DESIGNS = [
    _eb("0/1, logit p = logit 0.02 + 0.5z, n 20–200", cells(200, LARGE, _share(0.02, 0.5), binary)),
    _eb("0/1, logit p = logit 0.02 + z, n 20–200", cells(200, LARGE, _share(0.02, 1), binary)),
    _eb("0/1, logit p = 2z, n 5–50", cells(200, SMALL, _share(0.5, 2), binary)),
    _eb(
        "0/1 with a target, logit p = −2.5 + 1.2z, n 5–50",
        cells(200, SMALL, _share(expit(-2.5), 1.2), binary, target_correlation=0.9),
        options={"target": "x"},
    ),
    _eb("Poisson, mean 0.2·exp(0.7z), n 5–50", cells(200, SMALL, _scaled(0.2, 0.7), poisson)),
    _eb("negative binomial, mean exp(0.5z), n 5–50", cells(200, SMALL, _scaled(1, 0.5), clumped)),
    _eb("log-normal σ = 1, mean exp(z), n 5–50", cells(200, SMALL, np.exp, lognormal(1))),
    _eb("the same, J = 20", cells(20, SMALL, np.exp, lognormal(1)), runs=1000),
    _eb("the same, J = 10", cells(10, SMALL, np.exp, lognormal(1)), runs=1000),
    _eb("5% buy, log-normal amounts, n 20–200", cells(200, LARGE, _scaled(1, 0.3), purchases)),
    _eb("normal, sd = mean = exp(0.3z), n 5–50", cells(200, SMALL, _scaled(1, 0.3), proportional)),
    _eb("normal, n 5–50", cells(200, SMALL, _scores, normal), well_behaved=True),
    _eb("normal, sd exp(0.5z′), n 5–50", cells(200, SMALL, _scores, unequal), well_behaved=True),
    _eb("the same, J = 20", cells(20, SMALL, _scores, unequal), runs=1000, well_behaved=True),
    _eb("Student's t₄, n 5–50", cells(200, SMALL, _scores, heavy_tailed), well_behaved=True),
    _eb(
        "normal, log-normal weights, n 5–50",
        cells(200, SMALL, _scores, weighted),
        options={"weights": "w"},
        well_behaved=True,
    ),
    _eb(
        "means correlated 0.8 with size: smallest fifth",
        cells(200, SMALL, _scores, normal, size_correlation=0.8),
        may_caution=True,
        scored=_smallest_fifth,
    ),
    _eb(
        "Poisson, mean 0.2·exp(0.7z), n 5–50",
        cells(200, SMALL, _scaled(0.2, 0.7), poisson),
        method="james_stein",
    ),
    *(
        _eb(
            "logit p = logit 0.02 + z, 20–200 trials",
            totals(LARGE, _share(0.02, 1), trials=True),
            method=method,
            options={"trials": "n"},
        )
        for method in ("eb", "beta_binomial")
    ),
    _eb(
        "rate 0.2·exp(0.7z), exposure 5–50",
        totals(SMALL, _scaled(0.2, 0.7), trials=False),
        method="gamma_poisson",
        options={"exposure": "n"},
    ),
    *(
        _eb(
            f"logit p = logit 0.05 + 0.5z; trials 10,000 and {count} × {size}",
            events([10_000, *[size] * count], _share(0.05, 0.5)),
            1000,
            method,
            options={kind: "n"},
        )
        for method, kind in (
            ("beta_binomial", "trials"),
            ("gamma_poisson", "exposure"),
            ("eb", "trials"),
        )
        for count, size in ((4, 100), (9, 30))
    ),
    *(
        _eb(
            f"5 cells of {rows} × 200 trials, dispersion {dispersion}",
            events([200] * 5, _share(0.05, 0.3), rows, dispersion),
            1000,
            method,
            options=TRIALS,
        )
        for method, rows, dispersion in (
            ("ols", 7, 1),
            ("ols", 7, 2),
            ("ols", 3, 4),
            ("eb", 3, 4),
            ("beta_binomial", 3, 4),
        )
    ),
    *(
        _eb("10 × 10 crossed shares", crossed, method=method, options=TRIALS, groups=("a", "b"))
        for method in ("eb", "multilevel")
    ),
    _eb(
        "one cell 12 se from the rest: that cell",
        cells(200, (25, 25), _one_apart, normal),
        scored=_last_cell,
    ),
    _eb(
        "the same, in 5 districts",
        cells(200, (25, 25), _one_apart, normal),
        method="multilevel",
        options={"levels": "a"},
        scored=_last_cell,
    ),
    _eb(
        "normal, skewed means 3 + 0.15·exp(z), n 5–50",
        cells(200, SMALL, lambda z: 3 + 0.15 * np.exp(z), normal),
    ),
    _eb(
        "weights of log-sd 2, J = 100, n 5–50",
        cells(100, SMALL, _scores, functools.partial(weighted, sigma=2)),
        options={"weights": "w"},
    ),
    _eb(
        "precision weights, sd 0.5 or 10, J = 24, n = 4",
        cells(24, (4, 4), lambda z: 9 + z, precise),
        500,
        options={"weights": "w", "weight_type": "precision"},
    ),
    _eb("30 cells of 8 clusters", classes(30, (8, 8)), 300, options=CLUSTERS),
    _eb(
        "the same cells in 5 districts",
        classes(30, (8, 8)),
        300,
        "multilevel",
        options=CLUSTERS | {"levels": "a"},
    ),
    *(
        _eb(
            "30 cells of 8 clusters of 0/1 rows",
            classes(30, (8, 8), share=0.3),
            300,
            method,
            options=CLUSTERS,
        )
        for method in ("eb", "beta_binomial")
    ),
    _eb("the same, with p about 0.03", classes(30, (8, 8), share=0.03), 300, options=CLUSTERS),
    _eb("6 cells of 2–6 clusters", classes(6, (2, 6)), 1000, options=CLUSTERS),
    _eb(
        "200 teachers of 1–4 classes, with a covariate",
        classes(200, (1, 4), sorting=0.5),
        50,
        options=CLUSTERS | {"covariates": "x"},
    ),
    Design("normal, n 5–50", cells(8, SMALL, _scores, normal), 2000, well_behaved=True),
    Design("0/1, p = 0.035, n = 100", cells(8, (100, 100), _share(0.035, 0), binary), 2000),
    Design("0/1, p = 0.01, n = 20", cells(8, (20, 20), _share(0.01, 0), binary), 2000),
    Design("0/1, p = 0.008, n = 20", cells(8, (20, 20), _share(0.008, 0), binary), 2000),
    Design(
        "Poisson, mean 0.2·exp(0.7z), n 5–50", cells(8, SMALL, _scaled(0.2, 0.7), poisson), 2000
    ),
    Design(
        "normal, log-normal weights, n = 10",
        cells(8, (10, 10), _scores, weighted),
        2000,
        {"weights": "w"},
        well_behaved=True,
    ),
    Design(
        "log-normal σ = 1.5, n 5–50",
        cells(8, SMALL, _scaled(1, 0.3), lognormal(1.5)),
        2000,
        may_caution=True,
    ),
    _did("did, 20 equal clusters, 3 treated", panel(20, 3)),
    _did("did, 20 log-normal clusters, 3 treated", panel(20, 3, 1.2)),
    _did("did, 10 log-normal clusters, 5 treated", panel(10, 5, 1.2)),
    _did("the same with a covariate", panel(10, 5, 1.2, covariate=True), covariates="x"),
    _did("did, 50 equal clusters, 2 treated", panel(50, 2), method="ols"),
    dataclasses.replace(
        _did("did, 30 equal clusters, 15 treated", panel(30, 15)), well_behaved=True
    ),
]
