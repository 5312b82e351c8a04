"""One study in a process of its own: ``study_process.py [checkpoint PATH | rank N]``."""

import json
import sys

import jax

import pcs_jax as pcs

REPLICATIONS = 200_001


def run(**options):
    design = pcs.Design([0, 0, 0.1, 0.4], [1, 1, 2, 4], 60)
    result = pcs.simulate(design, ["pcs"], REPLICATIONS, seed=7, **options)
    names = ("relative_risk", "relative_risk_se", "risk", "bias", "variance")
    return [x for name in names for x in getattr(result, name)["pcs"].ravel().tolist()]


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    options = dict(zip(sys.argv[1::2], sys.argv[2::2], strict=True))
    if "rank" in options:
        address = "127.0.0.1:12399"
        jax.distributed.initialize(
            address, 2, int(options.pop("rank")), coordinator_bind_address=address
        )
    found = run(chunk_size=64 if jax.device_count() == 1 else None, **options)
    print(json.dumps({"devices": jax.device_count(), "found": found}))
