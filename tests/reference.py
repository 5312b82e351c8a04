"""Independent answers: the paper's formulas written literally in NumPy, and SciPy's minima."""

import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
from scipy import optimize

ROOT = Path(__file__).parents[1]

# Table 7.1's PCS means: NJ before, NJ after, PA before, PA after.
TABLE_7_1 = {
    "all": (20.53, 21.01, 22.87, 21.12),
    "bk": (22.25, 23.63, 29.06, 26.06),
    "kfc": (12.76, 13.60, 10.92, 12.96),
    "roys": (22.99, 21.68, 19.80, 16.12),
    "wendys": (22.43, 23.10, 23.46, 22.44),
}


def python(*arguments, devices=1, timeout=500, **options):
    """Run Python in a new process, with this many CPU devices. Capitals name variables."""
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": str(devices), "MPLBACKEND": "agg"}
    environment |= {name: options.pop(name) for name in list(options) if name.isupper()}
    done = subprocess.run(
        [sys.executable, *map(str, arguments)],
        env=environment,
        capture_output=True,
        text=True,
        timeout=timeout,
        **options,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def lower_for_cuda(function, *shapes):
    """The module's text, once it is known to have no host callback and no TF32 product."""
    exported = jax.export.export(jax.jit(function), platforms=["cuda"])(*shapes)
    lines = [line for line in exported.mlir_module().splitlines() if not line.startswith("#loc")]
    assert not [line for line in lines if "callback" in line]
    assert not [line for line in lines if "stablehlo.dot_general" in line and "HIGHEST" not in line]
    return "\n".join(lines)


def ordinary(rng, *shape):
    """Means a few standard errors apart, variances and counts."""
    return rng.normal(0, 0.4, shape), rng.uniform(0.5, 3, shape), rng.integers(8, 60, shape) * 1.0


def unbalanced(rng, *shape):
    """Counts from 2 to 2,000 and variances over four orders of magnitude."""
    count = np.round(np.exp(rng.uniform(np.log(2), np.log(2000), shape)))
    variance = 10 ** rng.uniform(-2, 2, shape)
    one_each = (*shape[:-1], 1)
    own_scale = np.sqrt(variance / count) * 10 ** rng.uniform(-1, 1, one_each)
    scale = np.where(rng.random(one_each) < 0.5, own_scale, 10 ** rng.uniform(-2, 0.5, one_each))
    return scale * rng.normal(size=shape), variance, count


def equation_3_6(mean, variance, count):
    size, n = len(mean), count.sum()
    gamma = count / n / variance
    identity, ones = np.eye(size), np.ones((size, 1))
    delta = np.kron(identity, ones) - np.kron(ones, identity)
    part = np.split(delta, size)
    m1 = np.kron(np.diag(gamma), np.diag(gamma))
    denominator = gamma.sum() + n / 2 * (delta @ mean) @ m1 @ (delta @ mean)
    return (
        np.array(
            [
                [
                    gamma[j] * (1 + n * (part[k] @ mean) @ np.diag(gamma) @ (part[j] @ mean))
                    for j in range(size)
                ]
                for k in range(size)
            ]
        )
        / denominator
    )


def equation_2_3(penalty, mean, count):
    """The weights of eq. 2.3, for penalties [..., J, J]."""
    identity = np.eye(mean.shape[-1])
    raw = penalty * (1 - identity) + identity * count[..., None]
    return raw / raw.sum(-1, keepdims=True)


def weighted_mse(penalty, mean, variance, count):
    """The A.5 objective of any penalties [..., J, J], through eq. 3.4."""
    omega, v = equation_2_3(penalty, mean, count), variance / count
    bias = (omega * (mean[..., None, :] - mean[..., None])).sum(-1)
    return ((bias**2 + (omega**2 * v[..., None, :]).sum(-1)) / v).sum(-1)


def best_ridge(*problem):
    grid = np.linspace(-25, 25, 1001)
    values = weighted_mse(np.exp(grid)[:, None, None], *problem)
    dips = np.flatnonzero((values[1:-1] < values[:-2] - 1e-13) & (values[1:-1] <= values[2:])) + 1
    fits = [
        optimize.minimize_scalar(
            lambda u: weighted_mse(np.exp(u), *problem), bounds=(grid[i - 1], grid[i + 1])
        ).fun
        for i in dips
    ]
    return min([values.min(), *fits])


def best_kernel(rng, starts, mean, variance, count):
    v, size = variance / count, len(mean)
    gaps, others = mean - mean[:, None], 1 - np.eye(size)

    def objective(u):
        penalty = np.expm1(u)
        total, bias = count + others @ penalty, gaps @ penalty
        mse = (bias**2 + count**2 * v + others @ (penalty**2 * v)) / total**2
        each = bias[:, None] * gaps + penalty * v - (mse * total)[:, None]
        return (mse / v).sum(), 2 * (1 / (v * total**2)) @ (others * each) * np.exp(u)

    def fit():
        start = rng.uniform(0, np.log(10 * count.max()), size) * (rng.random(size) < 0.6)
        bounds = [(0, 30)] * size
        return optimize.minimize(objective, start, jac=True, bounds=bounds, tol=1e-12).fun

    return min(fit() for _ in range(starts))


def gls_residual(mean, covariance, design):
    inverse = np.linalg.inv(covariance)
    slopes = np.linalg.pinv(design.T @ inverse @ design) @ design.T @ inverse @ mean
    residual = mean - design @ slopes
    return residual, residual @ inverse @ residual
