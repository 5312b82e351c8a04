import pytest
from reference import python

SCRIPT = """
import sys, jax, numpy as np, pcs_jax as pcs
from jax.sharding import AxisType, NamedSharding, PartitionSpec
jax.config.update("jax_enable_x64", True)
mesh = jax.make_mesh((4,), ("batch",), (getattr(AxisType, sys.argv[1]),))
split = NamedSharding(mesh, PartitionSpec("batch"))
rng = np.random.default_rng(0)
y, group = rng.normal(size=(4096, 120)), rng.integers(10, size=(4096, 120))

def results(y, group):
    few, many = pcs.summarize(y, group % 4, 4), pcs.summarize(y, group, 10)
    return [
        few.mean, pcs.merge(many, many).variance, pcs.shrink(few).estimate, pcs.shrink(few).status,
        pcs.weights(few), pcs.shrink(many, "eb").estimate, pcs.risk_estimate(few),
        pcs.shrink(many, target=np.vander(np.arange(10), 2)).estimate,
    ]

placed = jax.device_put((y, group), split)
for whole, parts in zip(results(y, group), results(*placed), strict=True):
    assert parts.sharding.is_equivalent_to(split, parts.ndim), parts.sharding
    np.testing.assert_allclose(parts, whole, atol=1e-9)

def slope(mean):
    return jax.grad(lambda m: (pcs.shrink(pcs.Cells(m, 1, 9), "grr").estimate ** 2).sum())(mean)

grid = y[:64, :4].reshape(4, 4, 4, 4)
for sharding in (split, NamedSharding(mesh, PartitionSpec(None, None, "batch"))):
    with jax.set_mesh(mesh):
        parts = jax.jit(slope)(jax.device_put(grid, sharding))
    assert parts.sharding.is_equivalent_to(sharding, 4), parts.sharding
    np.testing.assert_allclose(np.reshape(np.asarray(parts), (64, 4)), slope(y[:64, :4]), atol=1e-9)

main_job = jax.jit(lambda y, group: pcs.shrink(pcs.summarize(y, group, 10)))
text = main_job.lower(*placed).compile().as_text()
assert "all-gather" not in text and "all-reduce" not in text
print("stayed split")
"""


@pytest.mark.parametrize("axis_type", ["Auto", "Explicit"])
def test_a_split_batch_stays_split(axis_type):
    assert "stayed split" in python("-c", SCRIPT, axis_type, devices=4)
