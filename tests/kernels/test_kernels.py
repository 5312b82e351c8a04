"""The C++ kernels give what the JAX code gives, at every vector width that this CPU runs."""

import concurrent.futures
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from catalogue import cells_allowed
from numpy.testing import assert_allclose, assert_array_equal
from reference import ordinary, python, unbalanced

import pcs_jax as pcs
from pcs_jax._arrays.linalg import inverse_cholesky, triangle_gram
from pcs_jax._arrays.platform import cpu_route
from pcs_jax._kernels import library

BRIDGE, DETAIL = library.load()
pytestmark = pytest.mark.skipif(BRIDGE is None, reason=DETAIL)
TOLERANCE = {np.float32: 2e-4, np.float64: 1e-10}
slow = functools.partial(pytest.param, marks=pytest.mark.slow)


def each_width():
    try:
        for width in library.runnable_widths(BRIDGE):
            library.use_width(BRIDGE, width)
            yield width
    finally:
        library.use_width(BRIDGE, DETAIL)


def assert_same_on_both_routes(function, draws, tolerance):
    """Over draws of one shape. A float may be off by this share of its problem's largest."""
    function = jax.jit(function)
    for arguments in draws:
        with cpu_route("jax"):
            expected = jax.device_get(jax.tree.leaves_with_path(function(*arguments)))
        for width in each_width():
            found = jax.device_get(jax.tree.leaves(function(*arguments)))
            for (path, theirs), ours in zip(expected, found, strict=True):
                where = f"{jax.tree_util.keystr(path)} with {width}"
                assert ours.dtype == theirs.dtype, where
                size = np.abs(np.where(np.isfinite(theirs), theirs, 0).astype(float))
                scale = 0.01 + size.max(tuple(range(1, size.ndim)), initial=0, keepdims=True)
                allowed = tolerance if ours.dtype.kind == "f" else 0
                assert_allclose(ours / scale, theirs / scale, 0, allowed, err_msg=where)
    assert "pcs_jax_kernel" in function.lower(*arguments).as_text()
    with cpu_route("jax"):
        assert "pcs_jax_kernel" not in function.lower(*arguments).as_text()


def awkward_cells(seed, problems, size, dtype):
    """Half the problems have an empty, exact or invalid cell, and one has no cell at all."""
    rng = np.random.default_rng(seed)
    mean, variance, count = ordinary(rng, problems, size)
    oddities = [(np.nan, np.nan, 0), (1, np.inf, 3), (0.5, 0, 4), (0, 0, 0), (2, 1, 1)] * 2 + [
        (np.inf, 1, 2),
        (np.nan, 1, 2),
        (0, -1, 2),
        (0, np.nan, 2),
        (0, 1, -2),
        (0, 1, np.inf),
    ]
    for problem in range(1, problems, 2):
        cell = problem, rng.integers(size)
        mean[cell], variance[cell], count[cell] = oddities[rng.integers(len(oddities))]
    count[4:5] = 0
    return tuple(x.astype(dtype) for x in (mean, variance, count))


CELL_SHAPES = [
    (37, 3, np.float32),
    (5, 19, np.float64),
    slow(0, 4, np.float64),
    slow(35, 1, np.float64),
    slow(35, 6, np.float64),
    slow(33, 16, np.float32),
    slow(19, 50, np.float32),
    slow(6, 300, np.float64),
    slow(20_011, 4, np.float64),
]


@pytest.mark.parametrize(("problems", "size", "dtype"), CELL_SHAPES)
def test_closed_forms_and_their_gradients(problems, size, dtype):
    def results(data, strength, dof):
        def loss(data, method):
            return jnp.sin(jnp.nan_to_num(pcs.shrink(pcs.Cells(*data), method).estimate)).sum()

        cells, found = pcs.Cells(*data), {}
        for name, method in {"pcs": pcs.PCS(strength), "js": pcs.JamesStein()}.items():
            found[name] = {
                "shrunk": pcs.shrink(cells, method),
                "weights": pcs.weights(cells, method),
                "risk": pcs.risk_estimate(cells, method),
                "gradient": jax.grad(loss, (0, 1))(data, method),
            }
        return found, pcs.intervals(cells), pcs.intervals(pcs.Cells(*data, dof=dof), level=0.999)

    strength = np.resize(np.array([1, 2.5, 0, 1, 1, 1, -1], dtype), problems)
    dof = np.resize(np.array([3, 0.2, np.inf, 0.5, 1000], dtype), (problems, 1))
    draws = [(awkward_cells(seed, problems, size, dtype), strength, dof) for seed in range(5)]
    assert_same_on_both_routes(results, draws, TOLERANCE[dtype])


@pytest.mark.parametrize(("problems", "size", "dtype"), CELL_SHAPES)
def test_targets(problems, size, dtype):
    def results(data, target):
        return [
            pcs.shrink(pcs.Cells(*data), name, target=target) for name in ("pcs", "james_stein")
        ]

    def draw(seed):
        rng = np.random.default_rng(seed)
        target = rng.normal(size=(problems, size, 3)) * [1e-6, 1, 1e6]
        target[::3, :, 1] = 2e6 * target[::3, :, 0]
        target[1::5, :, 2] = np.arange(size) == rng.integers(size)
        target[1::7, 0, 0] = np.nan
        return awkward_cells(seed, problems, size, dtype), target.astype(dtype)

    assert_same_on_both_routes(results, map(draw, range(5)), 10 * TOLERANCE[dtype])


@pytest.mark.parametrize(("problems", "size", "dtype"), [CELL_SHAPES[1], *CELL_SHAPES[3:8]])
@pytest.mark.slow
def test_empirical_bayes_with_its_gradient_and_intervals(problems, size, dtype):
    def results(data, tau2):
        def loss(data, method):
            result = pcs.shrink(pcs.Cells(*data), method)
            return jnp.nansum(jnp.sin(result.estimate)) + jnp.nansum(result.tau2), result

        methods = pcs.EmpiricalBayes(), pcs.EmpiricalBayes(tau2=tau2)
        found = [jax.grad(loss, (0, 1), has_aux=True)(data, method) for method in methods]
        return found, pcs.intervals(pcs.Cells(*data, dof=7 if size % 2 else None), "eb")

    tau2 = np.resize(np.array([0.1, 2, -1, 0.01], dtype), problems)
    draws = [(awkward_cells(seed, problems, size, dtype), tau2) for seed in range(5)]
    assert_same_on_both_routes(results, draws, 2e-3 if dtype == np.float32 else 1e-6)


@pytest.mark.parametrize("name", ["ridge", "grr", "kernel", "mallows", "sure", "eb_trend"])
@pytest.mark.parametrize(
    ("problems", "size", "dtype"),
    [(37, 4, np.float64), slow(3, 19, np.float64), slow(19, 9, np.float32), slow(9, 1, np.float64)],
)
def test_tuned_methods_and_their_searches(name, problems, size, dtype):
    def results(data, truth):
        cells = pcs.Cells(*data)
        return pcs.shrink(cells, name), pcs.shrink(cells, name, oracle=pcs.Cells(*truth))

    def draw(seed):
        data = awkward_cells(seed, problems, cells_allowed(name, size), dtype)
        return data, (
            (data[0][:, ::-1] if seed % 2 else 0) + np.sin(np.nan_to_num(data[2])),
            *data[1:],
        )

    # Without an oracle, the whole estimate is one kernel. With one, the search is.
    assert_same_on_both_routes(results, map(draw, range(5)), 3e-3 if dtype == np.float32 else 1e-7)


@pytest.mark.parametrize(("problems", "size", "dtype"), [CELL_SHAPES[1], *CELL_SHAPES[4:8]])
@pytest.mark.slow
def test_searches_toward_a_target(problems, size, dtype):
    def results(data, target):
        cells = pcs.Cells(*data)
        return [pcs.shrink(cells, name, target=target) for name in ("eb", "sure")]

    def draw(seed):
        target = np.random.default_rng(seed).normal(size=(problems, size, 3)) * [1e-6, 1, 1e6]
        target[::3, :, 1] = 2e6 * target[::3, :, 0]
        target[1::7, 0, 0] = np.nan
        return awkward_cells(seed, problems, size, dtype), target.astype(dtype)

    assert_same_on_both_routes(results, map(draw, range(5)), 2e-3 if dtype == np.float32 else 1e-6)


@pytest.mark.parametrize(("size", "width"), [(3, 1), (6, 1), (20, 1), (6, 2), slow(20, 3)])
def test_the_search_finds_the_lowest_of_several_minima(rng, size, width):
    mean, variance, count = data = unbalanced(rng, 4000, size)
    design = np.vander(np.linspace(-1, 1, size), width)

    def deviance(tau2):
        weight = 1 / (variance / count + tau2[:, None])
        gram = design.T @ (weight[..., None] * design)
        slopes = np.linalg.solve(gram, ((weight * mean) @ design)[..., None])[..., 0]
        residual = mean - slopes @ design.T
        return np.linalg.slogdet(gram)[1] + (weight * residual**2 - np.log(weight)).sum(1)

    grid = np.array([deviance(np.full(4000, x)) for x in [0, *np.geomspace(1e-7, 1e5, 300)]])
    dips = (np.diff(np.sign(np.diff(grid, axis=0, prepend=np.inf)), axis=0) > 0).sum(0)
    assert (dips > 1).sum() > 20
    for _ in each_width():
        shrunk = pcs.shrink(pcs.Cells(*data), "eb", target=design if width > 1 else None)
        found = deviance(np.asarray(shrunk.tau2))
        assert (found <= grid.min(0) + 1e-9).all()


@pytest.mark.parametrize(
    ("problems", "size", "dtype"),
    [
        (37, 9, np.float64),
        slow(3, 19, np.float64),
        slow(37, 40, np.float32),
        slow(1, 64, np.float64),
    ],
)
def test_small_factorisations(rng, problems, size, dtype):
    def results(matrices):
        whiten = jax.vmap(inverse_cholesky)(matrices)
        return jnp.tril(whiten), jax.vmap(triangle_gram)(whiten)

    tall = rng.normal(size=(problems, 3 * size, size)).astype(dtype)
    sound = tall.swapaxes(1, 2) @ tall
    singular = sound.copy()
    singular[::2, 4, 4] = -1
    assert_same_on_both_routes(results, [(sound,), (singular,)], TOLERANCE[dtype])
    assert_allclose(results(sound)[1], np.linalg.inv(sound), atol=TOLERANCE[dtype])


def test_the_search_finds_a_narrow_dip_just_beyond_a_minimum_at_zero():
    mean = np.array([0.34325518, 0.14436189, -0.14787373, -0.09457928])
    se = np.array([0.31521781, 0.30573717, 0.1442599, 0.07948721])
    grid = np.linspace(0, 0.1, 10_001)
    removed, weight = se**2 / (se**2 + grid[:, None]), 1 / (se**2 + grid[:, None])
    leverage = weight / weight.sum(1, keepdims=True)
    residual = mean - (leverage @ mean)[:, None]
    risk = ((removed * residual) ** 2 - 2 * se**2 * removed * (1 - leverage)).sum(1)
    assert risk[0] < risk[1] and risk.argmin() > 0

    def tau2(mean, se):
        return pcs.shrink(pcs.Cells.from_estimates(mean, se), "sure").tau2

    assert_allclose(tau2(mean, se), grid[risk.argmin()], atol=1e-5)
    assert_same_on_both_routes(tau2, [(mean, se)], 1e-7)


@pytest.mark.parametrize(
    ("panels", "length", "size", "shared", "dtype"),
    [
        (9, 101, 3, False, np.float32),
        slow(9, 300, 21, True, np.float64),
        slow(0, 40, 2, False, np.float64),
        slow(3, 0, 2, False, np.float32),
        slow(9, 7, 2, False, np.float64),
        slow(701, 333, 6, True, np.float64),
        slow(9, 2049, 8, False, np.float32),
        slow(2, 100_003, 2, False, np.float64),
        slow(1, 200_001, 1000, False, np.float32),
    ],
)
def test_rows_and_their_gradients(panels, length, size, shared, dtype):
    def results(y, group, weights):
        def loss(y):
            cells = pcs.summarize(y, group, size)
            return jnp.nansum(cells.mean) + jnp.nansum(cells.variance)

        weighted = pcs.summarize(y, group, size, weights=weights)
        return pcs.summarize(y, group, size), jax.grad(loss)(y), weighted.variance, weighted.status

    def draw(seed):
        rng, shape = np.random.default_rng(seed), (panels, length)
        y = np.where(rng.random(shape) < 0.05, np.nan, rng.normal(100 * (seed % 2), 2, shape))
        group = rng.integers(-2, size, shape[shared:], np.int32)
        weights = rng.exponential(size=shape) * (rng.random(shape) < 0.9)
        y[..., np.broadcast_to(group, shape) == 1] = 0.1 if seed == 0 else 7 * seed
        if y.size and seed > 1:
            y[0, rng.integers(length)] = np.inf
            weights[-1, -1] = [-1, np.nan, np.inf][seed - 2]
            group.flat[rng.integers(group.size)] = [size, 2**31 - 1, -(2**31)][seed - 2]
        return y.astype(dtype), group, weights.astype(dtype)

    assert_same_on_both_routes(results, map(draw, range(5)), 3 * TOLERANCE[dtype])


def test_an_overflow_has_the_same_status():
    def status(mean):
        return pcs.shrink(pcs.Cells(mean, np.float32([0, 1, 1]), 1))

    means = np.float32([[1e20, 0, 1], [0, 1, 2], [0, 1e30, -1e30]])
    assert_array_equal(status(means).status, [pcs.Status.NOT_FINITE, 0, 0])
    assert_same_on_both_routes(status, [(means,)], 1e-6)


@pytest.mark.slow
def test_second_derivatives_and_shared_parameters(rng):
    def results(y, strength):
        def loss(y, strength):
            cells = pcs.summarize(y, np.arange(12) % 3, 3)
            return jnp.sin(pcs.shrink(cells, pcs.PCS(strength)).estimate).sum()

        return jax.hessian(loss, (0, 1))(y, strength), jax.grad(jax.grad(loss, 1), 1)(y, strength)

    y = rng.normal(size=(2, 12))
    ((_, (_, forward)), reverse) = jax.jit(results)(y, 1.5)
    values = [
        np.sin(pcs.shrink(pcs.summarize(y, np.arange(12) % 3, 3), pcs.PCS(c)).estimate).sum()
        for c in (1.499, 1.5, 1.501)
    ]
    assert_allclose([forward, reverse], np.diff(values, 2)[0] / 1e-6, rtol=1e-5)


def test_calls_from_several_threads_at_once(rng):
    y, group = rng.normal(size=(300, 1000)), rng.integers(4, size=1000)

    def run(shift):
        with jax.enable_x64(True):
            return np.asarray(pcs.shrink(pcs.summarize(y + shift, group, 4)).estimate) - shift

    expected = run(0)
    with concurrent.futures.ThreadPoolExecutor(8) as pool:
        for found in pool.map(run, range(64), timeout=300):
            assert_allclose(found, expected, atol=1e-12)


THREADS = """
import os, sys
if sys.argv[1] == "one":
    os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
import jax, numpy as np, pcs_jax as pcs
jax.config.update("jax_enable_x64", True)
rng = np.random.default_rng(0)
y, group = 1e6 + rng.normal(size=10**6), rng.integers(50, size=10**6)
long, wide = pcs.summarize(y, group, 50), pcs.summarize(y.reshape(-1, 50), group[:50] % 3, 3)
print(*long.variance, *pcs.shrink(wide).estimate.sum(0))
"""


@pytest.mark.slow
def test_one_core_gives_what_several_do():
    one, several = (np.array(python("-c", THREADS, n).split(), float) for n in ("one", "all"))
    assert_allclose(one, several, rtol=1e-11)


@pytest.mark.slow
def test_more_elements_than_32_bits_can_index():
    """The rows are 2³¹ + 64 zeros that the system never has to store, and one more."""
    with jax.enable_x64(False):
        panels = 2**25 + 1
        buffer = np.zeros(panels * 64 + 16, np.float32)
        y = buffer[-buffer.ctypes.data % 64 // 4 :][: panels * 64].reshape(panels, 64)
        y[-1] = np.arange(64)
        placed = jax.dlpack.from_dlpack(y, copy=False)
        means = jax.jit(lambda y: pcs.summarize(y, np.zeros(64, int), 1).mean[-2:, 0])(placed)
    assert_array_equal(means, [0, 31.5])
