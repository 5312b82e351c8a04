"""Difference in differences with clustered shocks: ``python clustered_did.py [REPLICATIONS]``.

Thirty stores, twelve of them treated, are seen for two periods before and two after. Does shrinking
the eight arm-by-period means help the effect's estimate, and do the means' intervals cover?
"""

import sys

import jax
import jax.numpy as jnp
import numpy as np

import pcs_jax as pcs

STORES, WORKERS = np.array([18, 12]), 10
EFFECTS = np.linspace(0, 1, 5)

treated, after = np.repeat([0, 1], 4), np.tile([0, 0, 1, 1], 2)
mean = np.outer(EFFECTS, treated * after)
did = (2 * treated - 1) * (2 * after - 1) / 2

# A store's shock persists from period to period, and all its workers share it.
shock_covariance = 0.3 * 0.7 ** abs(np.subtract.outer(np.arange(4), np.arange(4)))
true_covariance = np.kron(np.diag(1 / STORES), shock_covariance + np.eye(4) / WORKERS)


def one_arm(key: jax.Array, stores: int) -> tuple[jax.Array, jax.Array]:
    """The error of each period's mean, and their covariance by store and as if rows were i.i.d."""
    shocks, workers = jax.random.split(key)
    shock = jax.random.normal(shocks, (stores, 4)) @ np.linalg.cholesky(shock_covariance).T
    rows = shock + jax.random.normal(workers, (WORKERS, stores, 4))
    clustered = jnp.cov(rows.mean(0), rowvar=False) / stores
    naive = jnp.diag(rows.var((0, 1), ddof=1)) / (stores * WORKERS)
    return rows.mean((0, 1)), jnp.stack([clustered, naive])


def draw(key: jax.Array) -> tuple[pcs.Cells, pcs.Cells]:
    """A grid [2, 5]: the two kinds of standard error, by the size of the effect."""
    errors, blocks = zip(*map(one_arm, jax.random.split(key), STORES), strict=True)
    covariance = jax.vmap(jax.scipy.linalg.block_diag)(*blocks)
    dof = np.repeat([STORES - 1, STORES * WORKERS - 1], 4, axis=1)
    estimate = mean + jnp.concatenate(errors)
    sample = pcs.Cells.from_covariance(estimate, covariance[:, None], dof=dof[:, None])
    return sample, pcs.Cells.from_covariance(mean, true_covariance)


replications = int(sys.argv[1]) if len(sys.argv) > 1 else 5000
methods = {"pcs": "pcs", "stronger": pcs.PCS(5.0)}
design = pcs.Design.from_function(draw)
result = pcs.simulate(design, methods, replications, contrast=did, level=0.95)

titles = ["errors clustered by store", "clusters ignored"]
print(f"The raw effect has variance {did @ true_covariance @ did:.4f}.")
for kind, title in enumerate(titles):
    print(f"With {title}, 95% intervals cover {result.coverage['pcs'][kind].mean():.3f}.")
    for name, risk in result.contrast_risk.items():
        print(f"  {name:<8} squared error by effect:", *(f"{x:.4f}" for x in risk[kind]))
result.plot(EFFECTS, xlabel="effect", titles=titles).savefig("clustered_did.png", dpi=90)
print("Wrote clustered_did.png")
