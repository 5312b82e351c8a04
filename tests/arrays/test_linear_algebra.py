"""Factorisations are right, and cannot hang however they are batched."""

import re

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from reference import ROOT, ordinary, python

import pcs_jax as pcs
from pcs_jax._arrays.linalg import inverse_cholesky, inverse_qr
from pcs_jax._arrays.platform import cpu_route


@pytest.mark.parametrize("size", [3, 12])
def test_factors_and_their_derivatives(rng, size):
    tall, change = rng.normal(size=(2, 4, 2 * size, size))

    def ours(x):
        inverse = inverse_qr(x)[1]
        return inverse_cholesky(x.T @ x), inverse @ inverse.T

    def literal(x):
        gram = x.swapaxes(1, 2) @ x
        return np.array([np.linalg.inv(np.linalg.cholesky(gram)), np.linalg.inv(gram)])

    values, slopes = jax.jit(lambda x, dx: jax.jvp(jax.vmap(ours), (x,), (dx,)))(tall, change)
    assert_allclose(values, literal(tall), atol=1e-12)
    numeric = (literal(tall + 1e-6 * change) - literal(tall - 1e-6 * change)) / 2e-6
    assert_allclose(slopes, numeric, atol=1e-8)


@pytest.mark.parametrize("route", ["kernels", "jax"])
@pytest.mark.parametrize("width", [6, 10])
def test_ill_conditioned_and_deficient_targets(rng, route, width):
    """Powers of the year, a repeated column and a level that only an empty cell has."""
    mean, variance, count = ordinary(rng, 30)
    count[0], year = 0, np.arange(30.0)
    powers = np.vander(2000 + year, 4)
    extra = [powers[:, 2] * 3, year == 0, *rng.normal(size=(width - 6, 30))]
    target = np.column_stack([powers, *extra])
    with cpu_route(route):
        result = pcs.shrink(pcs.Cells(mean, variance, count), pcs.PCS(1e12), target=target)
    easy = np.column_stack([np.vander(year / 30, 4), *extra[2:]])
    weight = np.sqrt(count / variance)
    fit = easy @ np.linalg.lstsq(easy * weight[:, None], mean * weight)[0]
    assert result.status == 0
    assert_allclose(result.estimate, fit, atol=1e-7)


@pytest.mark.parametrize("route", ["kernels", "jax"])
def test_an_empty_cell_beyond_the_rank_takes_the_shortest_coefficients(route):
    target = np.array([[1, 1, 0], [1, 1, 0], [1, 0, 1], [1, 0, 0.0]])
    with cpu_route(route):
        found = pcs.shrink(pcs.Cells([1, 1, 4, 0], 1, [5, 5, 5, 0]), target=target).estimate
    assert_allclose(found, target @ np.linalg.pinv(target[:3]) @ [1, 1, 4])


def test_only_one_file_calls_the_library():
    call = re.compile(r"\b(jnp|lax|jax\.numpy|jax\.scipy)\.linalg")
    files = [
        file.name for file in (ROOT / "pcs_jax").rglob("*.py") if call.search(file.read_text())
    ]
    assert files == ["linalg.py"]


REPEATED = """
import os, sys
if hasattr(os, "sched_setaffinity"):
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:2])
import jax, numpy as np, pandas as pd, pcs_jax as pcs
sys.path.insert(0, sys.argv[1])
from catalogue import shrunk
from reference import ordinary
name, problems, width, covariance = sys.argv[2], *map(int, sys.argv[3:])
rng = np.random.default_rng(0)
data = ordinary(rng, problems, 16)
if name == "fit":
    cell = np.arange(4000 * 8).repeat(3)
    table = pd.DataFrame({"by": cell // 8, "g": cell % 8, "x": np.sin(cell)})
    table["y"] = rng.normal(size=len(cell))
for _ in range(20):
    if name == "fit":
        found = pcs.fit(table, "y", "g", by="by", method="eb", target="x").tidy().estimate
    else:
        found = shrunk(name, *data, width=width, covariance=covariance)
    assert np.isfinite(found).all()
print("finished")
"""


@pytest.mark.slow
@pytest.mark.optimized
@pytest.mark.parametrize(
    "case",
    [
        ("eb", 10**5, 3, 0),
        ("fit", 1, 0, 0),
        ("pcs", 10**5, 3, 0),
        ("james_stein", 10**5, 3, 0),
        ("sure", 4000, 3, 0),
        ("eb_trend", 4000, 3, 0),
        ("multilevel", 1000, 3, 0),
        ("eb", 100, 9, 0),
        ("pcs", 4000, 9, 1),
        ("james_stein", 4000, 3, 1),
        ("ols", 4000, 0, 1),
    ],
    ids=str,
)
def test_large_batches_finish_twenty_times_on_two_cores(case):
    assert "finished" in python("-c", REPEATED, ROOT / "tests", *case, timeout=900)
