"""Monte Carlo workloads: M, N and all of Figure 6.1."""

from collections.abc import Iterator
from functools import partial

import numpy as np

import pcs_jax as pcs
from benchmarks import peers
from benchmarks.timing import Peer, Row, close, compare

TRUTH = np.array([0, 0, 0, 0.1], np.float32)


def _relative_risk(errors: str, replications: int) -> float:
    design = pcs.Design(TRUTH, 1.0, 400, errors=errors)
    return float(pcs.simulate(design, ["pcs"], replications, progress=False).relative_risk["pcs"])


def lognormal() -> Iterator[Row]:
    rivals = [
        Peer("NumPy", partial(peers.numpy_lognormal_study, TRUTH, 400, 2**16), 4),
        Peer("Numba", partial(peers.numba_lognormal_study, TRUTH.astype(float), 400, 2**16), 3),
    ]
    ours = partial(_relative_risk, "lognormal", 2**16)
    yield from compare("M", "float32", ours, rivals, close(0.002))


def normal() -> Iterator[Row]:
    rivals = [Peer("NumPy", partial(peers.numpy_normal_study, TRUTH, 400, 10**7), 1)]
    ours = partial(_relative_risk, "normal", 10**7)
    yield from compare("N", "float32", ours, rivals, close(0.0002), 3)
