"""A study in a process of its own.

``study_process.py study own|paper [checkpoint PATH] [rank N] [killed yes]``
"""

import json
import signal
import sys

import jax
from own_studies import CONTRAST, normal_means

import pcs_jax as pcs
from pcs_jax._text.progress import Progress

REPLICATIONS = 200_001


def run(study, **options):
    names = ["relative_risk", "relative_risk_se", "risk", "bias", "variance"]
    design = pcs.Design([0, 0, 0.1, 0.4], [1, 1, 2, 4], 60)
    if study == "own":
        design = normal_means()
        options |= {"contrast": CONTRAST, "level": 0.9}
        names += ["contrast_risk", "contrast_risk_se", "coverage", "coverage_se", "interval_length"]
    result = pcs.simulate(design, ["pcs"], REPLICATIONS, seed=7, **options)
    return [x for name in names for x in getattr(result, name)["pcs"].ravel().tolist()]


def die_halfway(bar, done):
    if done > REPLICATIONS / 2:
        signal.raise_signal(signal.SIGKILL)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    options = dict(zip(sys.argv[1::2], sys.argv[2::2], strict=True))
    if options.pop("killed", None):
        Progress.update = die_halfway
    if "rank" in options:
        address = "127.0.0.1:12399"
        jax.distributed.initialize(
            address, 2, int(options.pop("rank")), coordinator_bind_address=address
        )
    found = run(chunk_size=64 if jax.device_count() == 1 else None, **options)
    print(json.dumps({"devices": jax.device_count(), "found": found}))
