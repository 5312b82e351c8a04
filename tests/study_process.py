"""A study in a process of its own.

``study_process.py study own|paper [checkpoint PATH] [rank N] [killed yes]``
"""

import json
import signal
import sys
from pathlib import Path

import jax
from own_studies import CONTRAST, STATISTICS, normal_means, soft_threshold

import pcs_jax as pcs
from pcs_jax._text.progress import Progress

REPLICATIONS = 200_001


def run(study, **options):
    names = ["relative_risk", "relative_risk_se", "risk", "bias", "variance"]
    design = pcs.Design([0, 0, 0.1, 0.4], [1, 1, 2, 4], 60)
    if study == "own":
        design = normal_means()
        options |= {"contrast": CONTRAST}
        names += ["contrast_risk", "contrast_risk_se", "coverage", "coverage_se", "interval_length"]
    options |= {"level": 0.9, "statistics": STATISTICS, "keep": 20_001}
    result = pcs.simulate(design, ["pcs", soft_threshold()], REPLICATIONS, seed=7, **options)
    found = [getattr(result, name) for name in names] + [result.statistics, result.statistics_se]
    found += [estimates[::4000] for estimates in result.estimates.values()]
    return [x for array in jax.tree.leaves(found) for x in array.ravel().tolist()]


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
    answer = json.dumps({"devices": jax.device_count(), "found": found})
    if jax.process_count() == 1:
        print(answer)
    else:
        Path(f"{options['checkpoint']}.{jax.process_index()}").write_text(answer)
