"""Tables of many shapes share a few programs, and the padding that allows it changes nothing."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from compilations import compilations
from reference import python
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline

import pcs_jax as pcs
from pcs_jax._methods.registry import named_methods
from pcs_jax._programs.sizes import SIZE_CLASSES, SizeClasses
from pcs_jax._tables.labels.layout import Problems
from pcs_jax._tables.model import batches

slow = pytest.mark.slow


def table(rng, districts, kinds, regions=1):
    cells = np.arange(regions * districts * kinds)
    cell = np.repeat(cells, rng.integers(3, 9, len(cells)))
    a, b = cell // kinds % districts, cell % kinds
    mean = (
        rng.normal(size=districts)[a]
        + rng.normal(size=kinds)[b]
        + rng.normal(size=cells.shape)[cell]
    )
    y = mean / 2 + rng.normal(size=len(cell))
    rows = pd.DataFrame({"region": cell // (districts * kinds), "a": a, "b": b, "y": y})
    return rows.assign(
        event=(y > 0.5) * 1,
        kind=[f"k{x}" for x in b],
        x=rng.normal(size=len(y)),
        pupil=rng.integers(30, size=len(y)),
    )


def many_tables(rng, count=100):
    """From 15 to 250 cells, with either factor the larger."""
    for cells in np.geomspace(15, 250, count):
        fewer = rng.integers(2, math.isqrt(int(cells)) + 1)
        yield table(rng, *rng.permutation([fewer, max(int(cells / fewer), -(-15 // fewer))]))


@pytest.fixture
def compiled():
    jax.clear_caches()
    with compilations() as names:
        yield names


@pytest.mark.parametrize(
    ("method", "most"), [("pcs", 1), ("eb", 1), pytest.param("multilevel", 8, marks=slow)]
)
def test_a_hundred_tables_share_a_few_programs(rng, compiled, method, most):
    for rows in many_tables(rng):
        pcs.fit(rows, "y", ["a", "b"], method=method).predict(rows)
    assert 1 <= len(compiled) <= most


@pytest.mark.parametrize(
    ("call", "most"),
    [
        (lambda rows: pcs.compare(rows, "y", ["a", "b"], methods=["pcs"]), 2),
        (lambda rows: pcs.fit(rows, "y", "a", by="b"), 4),
        (
            lambda rows: pcs.fit_summary(
                rows.groupby(["a", "b"], as_index=False).y.agg(["mean", "sem"]),
                mean="mean",
                se="sem",
                groups=["a", "b"],
            ),
            1,
        ),
    ],
)
def test_so_do_the_other_calls(rng, compiled, call, most):
    for kinds in range(3, 15):
        call(table(rng, rng.integers(9, 17), kinds))
    assert 1 <= len(compiled) <= most


def test_a_grid_search_over_the_encoder_compiles_twice_for_each_method(rng, compiled):
    rows = pd.DataFrame({"id": rng.zipf(1.5, 900) % 200, "shop": rng.integers(40, size=900)})
    grid = {"shrinkageencoder__method": ["pcs", "eb"], "shrinkageencoder__cv": [3, 5]}
    pipeline = make_pipeline(pcs.ShrinkageEncoder(), LinearRegression())
    GridSearchCV(pipeline, grid, cv=3, error_score="raise").fit(rows, rng.normal(size=900))
    assert 2 <= len(compiled) <= 4


def case(method, *marks, **options):
    return pytest.param(method, options, marks=marks, id="-".join([method, *options]))


@pytest.mark.parametrize(
    ("method", "options"),
    [
        case("pcs", by="region", target="kind"),
        case("james_stein", cluster="pupil", covariates="x"),
        case("eb", slow, target="kind"),
        case("multilevel", slow, by="region"),
        case("multilevel", slow, ordered="a"),
        *(
            case(name, slow)
            for name, kind in named_methods().items()
            if not (kind.accepts_levels or kind.max_cells)
        ),
    ],
)
def test_padding_changes_no_result(rng, monkeypatch, method, options):
    rows = table(rng, 4, 3, regions=3)
    rows = rows[(rows.a + rows.b > 0) | (rows.region > 0) & ("by" in options)]
    y = "event" if named_methods()[method].outcome else "y"
    new = rows.head(2).assign(a=[1, 99])

    def results():
        fit = pcs.fit(rows, y, ["a", "b"], method=method, **options)
        return fit.tidy().assign(
            predicted=np.resize(fit.predict(new), len(fit.tidy()))
        ), fit.remarks

    padded, remarks = results()
    monkeypatch.setattr(batches, "SIZE_CLASSES", [SizeClasses(*[int] * 4, math.inf, math.inf)])
    exact, exact_remarks = results()
    pd.testing.assert_frame_equal(padded, exact, rtol=1e-8, atol=1e-10)
    assert remarks == exact_remarks


def test_a_users_method_gets_no_extra_cells(rng):
    class Halfway(pcs.Method):
        def fit(self, problem):
            return pcs.Smoother(lambda mean: (mean + jnp.mean(mean)) / 2)

    cells = pcs.fit(table(rng, 3, 1), "y", "a", method=Halfway()).tidy()
    np.testing.assert_allclose(cells.estimate, (cells["mean"] + cells["mean"].mean()) / 2)


def test_padding_adds_little_to_a_large_table(rng):
    for size in rng.integers(1, 10**7, 200).tolist():
        assert all(round_up(size) >= size for classes in SIZE_CLASSES for round_up in classes[:4])
    for cells in np.geomspace(2, 10**5, 40).astype(int):
        count = int(rng.integers(10**4, 10**5) // cells + 1)
        (batch,) = batches.batches(Problems(np.full(count, cells)), pcs.PCS(), None, 0, False)
        assert count * cells <= batch.present.size <= 1.13 * count * cells


@slow
def test_the_command_gives_the_same_with_the_cache_cold_warm_and_off(rng, tmp_path, monkeypatch):
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR", raising=False)
    table(rng, 9, 5).to_csv(tmp_path / "rows.csv")
    code = """
import sys, pcs_jax.__main__ as command
try:
    command.main()
finally:
    print(sorted({"optax", "scipy", "pandas", "matplotlib"} & set(sys.modules)))
"""
    options = ["fit", tmp_path / "rows.csv", "--y=y", "--groups=a,b", "--method=eb", "--format=csv"]
    cold, warm, off = (
        python("-c", code, *options, PCS_JAX_CACHE=str(cache)).splitlines()
        for cache in (tmp_path / "programs", tmp_path / "programs", 0)
    )
    assert len(cold) == 47 and cold[:-1] == warm[:-1] == off[:-1]
    # Only tracing needs SciPy, so this also shows that the stored program was used.
    assert "scipy" in cold[-1] and warm[-1] == "[]"
