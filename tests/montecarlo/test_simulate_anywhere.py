"""Devices, processes and interruptions do not change a study's result."""

import json
import shutil
import signal
import subprocess
import sys

import numpy as np
import pytest
import study_process
from numpy.testing import assert_allclose
from reference import python

SCRIPT = study_process.__file__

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


@pytest.fixture(scope="module", params=["own", pytest.param("paper", marks=pytest.mark.slow)])
def study(request):
    return request.param


@pytest.fixture(scope="module")
def expected(study):
    return study_process.run(study)


@pytest.mark.slow
def test_four_devices(study, expected):
    result = json.loads(python(SCRIPT, "study", study, devices=4))
    assert result["devices"] == 4
    assert_allclose(result["found"], expected, rtol=1e-9, atol=1e-14)


@pytest.mark.slow
def test_two_processes(study, expected, tmp_path):
    isolate = ["unshare", "--map-root-user", "--net", "--uts"]
    if not shutil.which("unshare") or subprocess.run([*isolate, "true"]).returncode:
        pytest.skip("needs a network namespace, to keep the collectives on loopback")
    command = [
        *isolate,
        sys.executable,
        "-c",
        TWO_PROCESSES,
        SCRIPT,
        "study",
        study,
        "checkpoint",
        tmp_path / "c.npz",
    ]
    done = subprocess.run(command, capture_output=True, text=True, timeout=400)
    assert done.returncode == 0, done.stderr
    results = [json.loads((tmp_path / f"c.npz.{rank}").read_text()) for rank in range(2)]
    assert [result["devices"] for result in results] == [2, 2]
    assert_allclose([result["found"] for result in results], [expected] * 2, rtol=1e-9, atol=1e-14)


def test_a_killed_run_resumes(study, expected, tmp_path):
    path = tmp_path / "study.npz"
    command = [sys.executable, SCRIPT, "study", study, "checkpoint", path, "killed", "yes"]
    assert subprocess.run(command).returncode == -signal.SIGKILL
    with np.load(path) as stored:
        assert 0 < json.loads(str(stored["header"]))["done"] < study_process.REPLICATIONS
    assert_allclose(study_process.run(study, checkpoint=path), expected, rtol=1e-9, atol=1e-14)
