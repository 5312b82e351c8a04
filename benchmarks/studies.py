"""Monte Carlo workloads: the paper's studies M and N, and U, a user's own."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import jax
import numpy as np

import pcs_jax as pcs
from benchmarks import peers, study_peers
from benchmarks.own_estimator import STATISTICS, pretest
from benchmarks.timing import Peer, Row, close, compare
from pcs_jax import paper

TRUTH = np.array([0, 0, 0, 0.1], np.float32)


def paper_design(errors: str) -> pcs.Design:
    """The design of M, with log-normal errors, or of N, with normal ones."""
    return pcs.Design(TRUTH, 1.0, 400, errors=errors)


def _relative_risk(errors: str, replications: int) -> float:
    result = pcs.simulate(paper_design(errors), ["pcs"], replications, progress=False)
    return float(result.relative_risk["pcs"])


def lognormal() -> Iterator[Row]:
    rivals = [
        Peer("NumPy", partial(peers.numpy_lognormal_study, TRUTH, 400, 2**16), 4),
        Peer("Numba", partial(peers.numba_lognormal_study, TRUTH.astype(float), 400, 2**16), 3),
    ]
    ours = partial(_relative_risk, "lognormal", 2**16)
    yield from compare("M", "float32", ours, rivals, close(0.002))


def normal() -> Iterator[Row]:
    numba_study = partial(study_peers.numba_normal_study, TRUTH.astype(float), 400, 10**7)
    rivals = [
        Peer("NumPy", partial(peers.numpy_normal_study, TRUTH, 400, 10**7), 1),
        Peer("Numba", numba_study, 1),
    ]
    ours = partial(_relative_risk, "normal", 10**7)
    yield from compare("N", "float32", ours, rivals, close(0.0002), 3)


def _draw_means(size: int, key: Any) -> tuple[pcs.Cells, pcs.Cells]:
    """The cheapest of draws, so that the engine's own cost shows."""
    se = np.linspace(0.5, 2, size, dtype=np.float32)
    mean, noise = jax.random.normal(key, (2, size), np.float32)
    return pcs.Cells.from_estimates(mean + se * noise, se), pcs.Cells.from_estimates(mean, se)


def _draw_rows(size: int, key: Any) -> tuple[pcs.Cells, pcs.Cells]:
    group, mean = np.arange(400) % size, np.linspace(0, 0.3, size, dtype=np.float32)
    rows = mean[group] + jax.random.laplace(key, group.shape, np.float32)
    return pcs.summarize(rows, group, size), pcs.Cells(mean, 2, np.bincount(group))


def _own_study(design: pcs.Design, contrast: Any, replications: int) -> list[float]:
    result = pcs.simulate(
        design, "pcs", replications, contrast=contrast, level=0.95, progress=False
    )
    return [result.risk["pcs"], result.contrast_risk["pcs"], result.coverage["pcs"].mean()]


# A name, the draw, its cells, the replications, and the chunk that suits the hand-written study.
_OWN_DESIGNS = (
    ("means, J = 8", _draw_means, 8, 2**21, 2**13),
    ("means, J = 200", _draw_means, 200, 2**17, 2**10),
    ("400 rows, J = 4", _draw_rows, 4, 2**18, 2**11),
)


def own(shrink_by: int = 1) -> Iterator[Row]:
    for case, draw, size, replications, chunk in _OWN_DESIGNS:
        draw, replications = partial(draw, size), replications // shrink_by
        contrast = np.resize(np.float32([1, -1, -1, 1]), size)
        by_hand = study_peers.hand_written_study(draw, contrast, 0.95, chunk)
        rival = Peer("jit(vmap(...))", partial(by_hand, replications), 0.8)
        ours = partial(_own_study, pcs.Design.from_function(draw), contrast, replications)
        yield from compare("U", case, ours, [rival], close(0.0002), 3)


def _estimator_study(design: pcs.Design, replications: int) -> list[float]:
    result = pcs.simulate(design, pretest, replications, statistics=STATISTICS, progress=False)
    return [x["pretest"] for x in (result.risk, *result.statistics.values())]


def own_estimator(shrink_by: int = 1) -> Iterator[Row]:
    for case, draw, size, replications, chunk in _OWN_DESIGNS:
        draw, replications = partial(draw, size), replications // shrink_by
        by_hand = study_peers.hand_written_test_study(draw, pretest, STATISTICS, chunk)
        rival = Peer("jit(vmap(...))", partial(by_hand, replications), 0.9)
        ours = partial(_estimator_study, pcs.Design.from_function(draw), replications)
        case = f"your estimator and two statistics, {case}"
        yield from compare("U", case, ours, [rival], close(0.0002), 3)


def six_methods() -> Iterator[Row]:
    """Figure 6.1's methods under normal errors, which cost little to draw."""
    figure = paper.figure_6_1()
    given = figure.design
    grid = pcs.Design(given.mean, given.variance, given.n, pooled=given.pooled)

    def run(design: pcs.Design, replications: int, methods: list[str]) -> Any:
        return pcs.simulate(design, methods, replications, progress=False).relative_risk["pcs"]

    for case, *study in (("one design", paper_design("normal"), 2**21), ("its grid", grid, 2**15)):
        rival = Peer("PCS and OLS alone", partial(run, *study, ["pcs"]), 1 / 6)
        ours = partial(run, *study, figure.methods)
        yield from compare("N", f"Figure 6.1's methods, {case}", ours, [rival], close(0.0002), 3)
