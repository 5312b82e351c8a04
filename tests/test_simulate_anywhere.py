"""Devices, processes and interruptions do not change a study's result."""

import json
import shutil
import subprocess
import sys
import time

import numpy as np
import optax
import pytest
import study_process
from numpy.testing import assert_allclose
from reference import ROOT, python

import pcs_jax as pcs
from pcs_jax._montecarlo.checkpoint import identify

SCRIPT = study_process.__file__
DESIGN = pcs.Design([0, 0, 0.1, 0.4], 1, 60)

# Run in a network namespace that has only loopback, so that no socket can be on anything else.
TWO_PROCESSES = """
import fcntl, socket, struct, subprocess, sys
SIOCSIFFLAGS, IFF_UP = 0x8914, 1
fcntl.ioctl(socket.socket(), SIOCSIFFLAGS, struct.pack("16sH22x", b"lo", IFF_UP))
socket.sethostname("localhost")
ranks = [subprocess.Popen([sys.executable, *sys.argv[1:], "rank", rank]) for rank in "01"]
try:
    sys.exit(max(abs(rank.wait(300)) for rank in ranks))
finally:
    for rank in ranks:
        rank.kill()
"""


@pytest.fixture(scope="module")
def expected():
    return study_process.run()


def test_four_devices(expected):
    result = json.loads(python(SCRIPT, devices=4))
    assert result["devices"] == 4
    assert_allclose(result["found"], expected, rtol=1e-9)


def test_two_processes(expected, tmp_path):
    isolate = ["unshare", "--map-root-user", "--net", "--uts"]
    if not shutil.which("unshare") or subprocess.run([*isolate, "true"]).returncode:
        pytest.skip("needs a network namespace, to keep the collectives on loopback")
    command = [
        *isolate,
        sys.executable,
        "-c",
        TWO_PROCESSES,
        SCRIPT,
        "checkpoint",
        tmp_path / "c.npz",
    ]
    done = subprocess.run(command, capture_output=True, text=True, timeout=400)
    assert done.returncode == 0, done.stderr
    results = [
        json.loads(line[line.index("{") :]) for line in done.stdout.splitlines() if "{" in line
    ]
    assert [result["devices"] for result in results] == [2, 2]
    assert_allclose([result["found"] for result in results], [expected] * 2, rtol=1e-9)


def test_a_killed_run_resumes(expected, tmp_path):
    path = tmp_path / "study.npz"
    with subprocess.Popen([sys.executable, SCRIPT, "checkpoint", path]) as process:
        while not path.exists() and process.poll() is None:
            time.sleep(0.005)
        process.kill()
    with np.load(path) as stored:
        assert 0 < json.loads(str(stored["header"]))["done"] < study_process.REPLICATIONS
    assert_allclose(study_process.run(checkpoint=path), expected, rtol=1e-9)


def test_a_version_1_checkpoint_still_resumes(tmp_path):
    """The stored file holds the first 1,000 replications. It must never be regenerated."""
    path = shutil.copy(ROOT / "tests" / "checkpoint_v1.npz", tmp_path)
    methods = ["pcs", pcs.Ridge(2.0)]
    resumed = pcs.simulate(DESIGN, methods, 2500, checkpoint=path)
    assert_allclose(
        resumed.tidy()["risk"], pcs.simulate(DESIGN, methods, 2500).tidy()["risk"], rtol=1e-10
    )


def test_foreign_and_damaged_checkpoints_are_refused_and_kept(tmp_path):
    path = tmp_path / "study.npz"
    pcs.simulate(DESIGN, ["pcs"], 500, checkpoint=path)
    sound = path.read_bytes()

    def refused(content, message, design=DESIGN, methods="pcs", replications=500, seed=0):
        path.write_bytes(content)
        with pytest.raises(ValueError, match=message):
            pcs.simulate(design, methods, replications, seed=seed, checkpoint=path)
        assert path.read_bytes() == content

    refused(sound, "differs in seed", seed=1)
    refused(sound, "differs in methods", methods=pcs.PCS(2))
    refused(sound, "differs in design", design=pcs.Design([0, 0, 0.1, 0.5], 1, 60))
    refused(sound, "already holds 500", replications=100)
    flipped = bytearray(sound)
    flipped[sound.index(b"loss_sums") + 170] ^= 1
    for content in (b"", b"notes", sound[:-40], bytes(flipped)):
        refused(content, "damaged")
    np.savez(path, header=json.dumps({"format": "pcs_jax checkpoint", "version": 2}))
    refused(path.read_bytes(), "format version 2")
    assert list(tmp_path.iterdir()) == [path]


def test_optimizers_are_told_apart_by_their_settings():
    first, same, other = (
        identify(method=pcs.Kernel(optimizer=optax.adam(rate))) for rate in (0.1, 0.1, 0.2)
    )
    assert first == same != other
