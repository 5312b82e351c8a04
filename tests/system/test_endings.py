"""How a command ends when its output fails or it is interrupted."""

import os
import subprocess
import sys

import pytest

COMMAND = """
import os, resource, signal, sys, time
from pathlib import Path
import pcs_jax._cli.app
from pcs_jax.__main__ import main
from pcs_jax._system.atomic import atomic_write
from pcs_jax._system.command import write_output
from pcs_jax._system.scratch import scratch_folder

def app(prog_name):
    {}

pcs_jax._cli.app.app = app
signal.signal(signal.SIGINT, signal.default_int_handler)
resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100))
main()
"""


def run(body, **options):
    environment = os.environ | {"PYTHONUNBUFFERED": "1", "PYTHONDONTWRITEBYTECODE": "1"}
    arguments = [sys.executable, "-c", COMMAND.format(body)]
    done = subprocess.run(arguments, env=environment, stderr=subprocess.PIPE, text=True, **options)
    return done.returncode, done.stderr.strip()


@pytest.mark.parametrize(
    ("body", "name"),
    [
        ("write_output('x' * 150)", "standard output"),
        ("print('x' * 150, end='')", "standard output"),
        ("with atomic_write(Path(r'{}')) as file: file.write(bytes(150))", "{}"),
    ],
)
def test_output_that_is_cut_short_is_an_error_that_names_it(tmp_path, body, name):
    path = tmp_path / "cells.csv"
    with (tmp_path / "out").open("wb") as out:
        ending = run(body.format(path), stdout=out)
    assert ending == (1, f"pcs-jax: error: {name.format(path)}: File too large")
    assert os.listdir(tmp_path) == ["out"]


def test_ctrl_c_waits_for_an_import_and_leaves_no_files(tmp_path):
    (tmp_path / "loading.py").write_text(
        "import signal, sys; signal.raise_signal(signal.SIGINT); print('whole', file=sys.stderr)"
    )
    body = f"""os.environ["TMPDIR"] = sys.path[0] = {str(tmp_path)!r}
    with scratch_folder():
        import loading
        time.sleep(60)"""
    assert run(body, timeout=30) == (130, "whole")
    assert os.listdir(tmp_path) == ["loading.py"]


@pytest.mark.slow
def test_the_demo_ends_quietly_when_its_reader_has_gone():
    reader, writer = os.pipe()
    os.close(reader)
    command = [sys.executable, "-u", "-m", "pcs_jax.demo"]
    done = subprocess.run(command, stdout=writer, stderr=subprocess.PIPE)
    os.close(writer)
    assert (done.returncode, done.stderr) == (141, b"")
