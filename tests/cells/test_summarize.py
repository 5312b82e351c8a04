import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from reference import lower_for_cuda

import pcs_jax as pcs


def by_hand(y, group, size, weights=None):
    weights = np.ones_like(y) if weights is None else weights
    result = []
    for j in range(size):
        kept = (group == j) & ~np.isnan(y) & (weights > 0)
        x, w, n = y[kept].astype(float), weights[kept].astype(float), kept.sum()
        mean = np.average(x, weights=w)
        result.append((mean, n * n / (n - 1) * ((w * (x - mean)) ** 2).sum() / w.sum() ** 2, n))
    return np.transpose(result)


def fields(cells):
    return np.array([cells.mean, cells.variance, cells.count])


def random_rows(rng, shape, size, shared=False):
    y = np.where(rng.random(shape) < 0.05, np.nan, rng.normal(5, 2, shape))
    return y, rng.integers(-1, size, shape[-1:] if shared else shape), rng.exponential(size=shape)


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize(
    ("panels", "length", "size", "shared"),
    [
        (3, 200, 4, False),
        (3, 600, 20, True),
        (2503, 200, 4, False),
        (1201, 333, 3, False),
        (701, 900, 20, True),
        (701, 900, 20, False),
        (2, 300_001, 3, True),
        (2, 300_001, 70, False),
    ],
)
@pytest.mark.optimized
def test_every_kernel_matches_numpy(rng, panels, length, size, shared, weighted):
    y, group, weights = random_rows(rng, (panels, length), size, shared)
    cells = pcs.summarize(y, group, size, weights=weights if weighted else None)
    assert not cells.status.any()
    for b in (0, panels // 2, -1):
        expected = by_hand(
            y[b], group if shared else group[b], size, weights[b] if weighted else None
        )
        assert_allclose(fields(cells)[:, b], expected, rtol=1e-11)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.optimized
def test_a_large_shared_design_agrees_with_a_small_one(rng, dtype):
    """Cell 18 has one row, and 19 none."""
    for spoil in (None, np.nan, np.inf, "id"):
        y, group = rng.normal(1000, 2, (2, 350, 900)).astype(dtype), rng.integers(-1, 18, (1, 900))
        group[0, :2] = 18, 20 if spoil == "id" else 0
        y[..., group[0] == 1] = 0.1
        if isinstance(spoil, float):
            y[-1, -1, 1] = spoil
        large, small = pcs.summarize(y, group, 20), pcs.summarize(y[-1, -3:], group, 20)
        assert_array_equal(large.status[-1, -3:], small.status)
        assert large.status.any() == (spoil in (np.inf, "id"))
        assert_allclose(fields(large)[:, -1, -3:], fields(small), rtol=100 * np.finfo(dtype).eps)


@pytest.mark.parametrize("size", [4, 40, 1000])
def test_lowers_for_cuda_with_no_loop(size):
    def whole(y, group, weights):
        cells = pcs.summarize(y, group, size, weights=weights, variance="moderated")
        return pcs.shrink(pcs.merge(cells, cells)).estimate

    shapes = [
        jax.ShapeDtypeStruct((5000, 9000), kind) for kind in (np.float32, np.int32, np.float32)
    ]
    assert "stablehlo.while" not in lower_for_cuda(whole, *shapes)


@given(st.floats(-100, 100))
def test_weights_are_relative(exponent):
    y, group, weights = random_rows(np.random.default_rng(1), (60,), 3)
    for rule in ("cell", "pooled", "moderated"):

        def run(weights, rule=rule):
            return fields(pcs.summarize(y, group, 3, weights=weights, variance=rule))

        assert_allclose(run(weights * 10**exponent), run(weights), rtol=1e-11)
        assert_allclose(run(np.full(60, 10**exponent)), run(None), rtol=1e-11)


def test_rows_of_weight_zero_are_left_out():
    y, group = np.array([1, 2, 4, 7, 1e300, np.inf]), np.array([0, 0, 1, 1, 2, 2])
    cells = pcs.summarize(y, group, 3, weights=[1, 1, 1, 1, 0, 0], variance="pooled")
    expected = pcs.summarize(y[:4], group[:4], 2, variance="pooled")
    assert_allclose(pcs.shrink(cells).estimate[:2], pcs.shrink(expected).estimate)


def test_variance_rules(rng):
    group = np.repeat(np.arange(300), 6)
    for spread, best in ((0, "pooled"), (0.5, "moderated")):
        truth = np.exp(spread * rng.normal(size=300))
        y = rng.normal(size=1800) * truth[group] ** 0.5
        found = {
            r: pcs.summarize(y, group, 300, variance=r).variance
            for r in ("cell", "pooled", "moderated")
        }
        assert_allclose(found["pooled"], found["cell"].mean())
        error = {rule: np.square(variance - truth).mean() for rule, variance in found.items()}
        assert error["moderated"] < min(
            error[best] + 0.02, error["cell"] / 2, error["pooled"] + 0.02
        )
        assert spread == 0 or error["moderated"] < error["pooled"]


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("size", [4, 12])
@pytest.mark.optimized
def test_thin_cells_take_the_pooled_variance(dtype, size):
    cells = pcs.summarize(np.array([10, 20, 30, 40], dtype), [0, 1, 2, 1], size)
    assert_array_equal(
        fields(cells)[:, :4], [[10, 30, 30, np.nan], [200] * 3 + [np.nan], [1, 2, 1, 0]]
    )
    y, group = np.array([0.1] * 997 + [1, 3], dtype), np.array([0] * 997 + [1, 1])
    assert_allclose(pcs.summarize(y, group, size).variance[:2], [2 / 997, 2], rtol=1e-6)
    y[-2:] = 0.7
    for weights in (None, np.linspace(1, 2, 999)):
        flat = pcs.summarize(y, group, size, weights=weights)
        assert_array_equal(flat.variance[:2], 0)
        assert_array_equal(pcs.shrink(flat).estimate[:2], y[[0, -1]])


def test_each_fault_has_its_status():
    y, group, weights = (
        np.tile([1.0, 2, 4, 7], (7, 1)),
        np.tile([0, 0, 1, 1], (7, 1)),
        np.ones((7, 4)),
    )
    y[1, 0], group[2, 0], weights[3, 0], group[4, 1:3], group[5, 0] = np.inf, 2, -1, -1, 2**32
    group[6] = -1
    result = pcs.shrink(pcs.summarize(y, group, 2, weights=weights))
    assert [pcs.Status(int(code)).name for code in result.status] == [
        "OK",
        "INFINITE_OUTCOME",
        "GROUP_OUT_OF_RANGE",
        "INVALID_WEIGHT",
        "NO_VARIANCE",
        "GROUP_OUT_OF_RANGE",
        "NO_DATA",
    ]
    assert np.isfinite(result.estimate[0]).all() and np.isnan(result.estimate[1:]).all()
    with jax.enable_x64(False), pytest.raises(TypeError, match="integer range"):
        pcs.summarize(y, group, 2)


@pytest.mark.parametrize(("length", "size"), [(2 * 10**7 + 1, 2), (10**7, 1000), (10**7, 200_000)])
@pytest.mark.optimized
def test_float32_sums_do_not_drift(length, size):
    y = (1000 + np.arange(length) % 7 / 10).astype(np.float32)
    cells = pcs.summarize(y, np.zeros(length, np.int32), size)
    assert cells.mean.dtype == np.float32
    assert_allclose(
        fields(cells)[:, 0], [y.mean(dtype=float), y.var(dtype=float), length], rtol=1e-5
    )


@pytest.mark.optimized
def test_cells_far_apart_keep_their_variance(rng):
    group = np.arange(400) % 4
    y = (rng.normal(size=400) + 1e5 * group).astype(np.float32)
    assert_allclose(fields(pcs.summarize(y, group, 4)), by_hand(y, group, 4), rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("size", [5, 12])
@pytest.mark.parametrize("rule", ["cell", "moderated"])
def test_gradients_through_thin_cells(rng, size, rule):
    y, group = np.array([1, 2, np.nan, 5, 3, 9, 4, 4.5]), np.array([0, 0, 0, 1, 2, 2, 2, -1])

    @jax.jit
    def loss(y, weights):
        return jnp.square(
            pcs.shrink(pcs.summarize(y, group, size, weights=weights, variance=rule)).estimate
        ).sum()

    weights, step = rng.uniform(1, 2, 8), 1e-6 * rng.normal(size=(2, 8))
    gradient = np.array(jax.jit(jax.grad(loss, (0, 1)))(y, weights))
    numeric = (loss(y + step[0], weights + step[1]) - loss(y - step[0], weights - step[1])) / 2
    assert_allclose((gradient * step).sum(), numeric, rtol=1e-6)


@given(st.integers(0, 10**6), st.sampled_from(["cell", "pooled", "moderated"]), st.booleans())
@pytest.mark.slow
def test_merging_chunks_is_exact(seed, rule, weighted):
    """The chunks are so small that most of their cells are thin or empty."""
    y, group, weights = random_rows(np.random.default_rng(seed), (4, 4), 5)
    y = 1e6 + np.round(y / 2)

    def summary(take):
        return pcs.summarize(
            take(y), take(group), 5, weights=take(weights) if weighted else None, variance=rule
        )

    chunks = [summary(lambda x, i=i: x[i]) for i in range(4)]
    merged = pcs.merge(pcs.merge(*chunks[:2]), *chunks[2:])
    assert merged.status == summary(np.ravel).status
    assert_allclose(fields(merged), fields(summary(np.ravel)), rtol=1e-7)


def test_merging_given_cells_and_failures():
    merged = pcs.merge(
        pcs.Cells([1.5, 5], [0.5, np.nan], [2, 1]), pcs.summarize([3.0, 7], [0, 1], 2)
    )
    assert_allclose(fields(merged), [[2, 6], [1, 2], [3, 2]])
    assert pcs.merge(merged, pcs.summarize([np.inf], [0], 2)).status == pcs.Status.INFINITE_OUTCOME
    nothing = pcs.summarize(np.zeros(0), np.zeros(0, int), 2)
    assert_allclose(fields(pcs.merge(merged, nothing)), fields(merged))
    with pytest.raises(ValueError, match="same number of cells"):
        pcs.merge(merged, pcs.Cells([1.0], 1, 2))


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        (([1.0, 2], [0.0, 1], 2), {}, "group must hold integer"),
        (([1.0, 2], [0], 2), {}, "group must have shape"),
        (([1.0, 2], [0, 1], 0), {}, "num_cells"),
        (([1.0, 2], [0, 1], 2), {"weights": [1]}, "weights must have shape"),
        (([1.0, 2], [0, 1], 2), {"variance": "pool"}, "Did you mean 'pooled'"),
    ],
)
def test_bad_arguments_are_named(arguments, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        pcs.summarize(*arguments, **options)
