"""Each rule of the cache of compiled programs."""

import concurrent.futures
import errno
import functools
import io
import os
import pickle
import shutil
import sys
import time
import zlib

import equinox as eqx
import jax
import numpy as np
import optax
import pytest
from compilations import compilations
from jax.experimental.compilation_cache import compilation_cache
from reference import ROOT, python

import pcs_jax as pcs
from pcs_jax._arrays.platform import cpu_route
from pcs_jax._arrays.portable import ratio
from pcs_jax._programs import folder as disk
from pcs_jax._programs import key, stored
from pcs_jax._programs.stored import stored_jit
from pcs_jax._text import progress

X, Y = np.array([1.0, 6.0, 1234.56789]), np.array([2.0, 0.0, 4.0])
QUOTIENT = [0.5, 0, 1234.56789 / 4]


def use_jax_cache(path):
    jax.config.update("jax_compilation_cache_dir", path)
    compilation_cache.reset_cache()


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """An empty cache, with JAX's own turned off."""
    monkeypatch.setenv("PCS_JAX_CACHE", str(tmp_path / "programs"))
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR", raising=False)
    usual = jax.config.jax_compilation_cache_dir
    use_jax_cache(None)
    yield tmp_path / "programs"
    use_jax_cache(usual)


def compiled_afresh(function=ratio):
    """How many compilations a process that knows only the disk needs, to get the right answer."""
    jax.clear_caches()
    with compilations() as names:
        np.testing.assert_allclose(stored_jit(function)(X, Y), QUOTIENT, 1e-6)
    return len(names)


def test_a_program_is_compiled_once_and_holds_no_data(folder):
    settings = dict(jax.config.values)
    assert [compiled_afresh(), compiled_afresh()] == [1, 0]
    assert settings.items() <= jax.config.values.items()
    (entry,) = folder.iterdir()
    content = zlib.decompress(entry.read_bytes()[32:])
    assert X[2].tobytes() not in content and b"1234.5" not in content
    assert (folder.stat().st_mode & 0o777, entry.stat().st_mode & 0o777) == (0o700, 0o600)
    # Within a process the disk is not needed again.
    shutil.rmtree(folder)
    with compilations() as names:
        np.testing.assert_array_equal(stored_jit(ratio)(2 * X, 2 * Y), QUOTIENT)
    assert not names and not folder.exists()


def test_the_variable_moves_it_or_turns_it_off(folder, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv("PCS_JAX_CACHE", "0")
    assert [compiled_afresh(), compiled_afresh()] == [1, 1]
    assert not list(tmp_path.iterdir())
    monkeypatch.delenv("PCS_JAX_CACHE")
    monkeypatch.setattr(sys, "platform", "linux")
    monkeypatch.setenv("XDG_CACHE_HOME", "relative")
    assert disk.cache_folder() == tmp_path / ".cache" / "pcs_jax"
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "other"))
    assert disk.cache_folder() == tmp_path / "other" / "pcs_jax"


def test_the_suite_stays_out_of_the_users_cache(monkeypatch):
    in_use = disk.cache_folder()
    monkeypatch.delenv("PCS_JAX_CACHE", raising=False)
    assert in_use != disk.cache_folder()


@pytest.mark.parametrize(
    "setting",
    [
        lambda: jax.enable_x64(False),
        lambda: jax.default_matmul_precision("float32"),
        lambda: cpu_route("jax"),
    ],
)
def test_another_setting_gets_a_program_of_its_own(folder, setting):
    compiled_afresh()
    with setting():
        assert [compiled_afresh(), compiled_afresh()] == [1, 0]
    assert compiled_afresh() == 0


@pytest.mark.parametrize("part", ["_libraries", "_cpu", "describe_route", "XLA_FLAGS"])
def test_another_installation_gets_a_program_of_its_own(folder, monkeypatch, part):
    compiled_afresh()
    if part.isupper():
        monkeypatch.setenv(part, "--xla_cpu_enable_fast_math=false")
    else:
        monkeypatch.setattr(key, part, lambda: "another")
    assert compiled_afresh() == 1


def test_calls_that_differ_have_different_keys():
    ids = np.array([[0, 0], [0, 1], [1, 0], [1, 1], [2, 1]])
    methods = [pcs.PCS(), pcs.JamesStein(), pcs.Ridge(), pcs.Ridge(1.0), pcs.Ridge(max_steps=5)]
    methods += [pcs.Multilevel(ids), pcs.Multilevel(ids[:, ::-1]), pcs.Multilevel(ids[:4])]
    trees = [*methods, {"a": 1}, {"b": 1}, [1], (1,), (1, None), (None, 1)]
    calls = [*map(jax.tree.structure, trees), 1, 1.0, True, "1", np.dtype("f4"), np.dtype("f8")]
    keys = [key.program_key(call) for call in calls]
    assert None not in keys and len(set(keys)) == len(calls)


def test_a_users_code_is_never_stored(folder):
    class Mine(pcs.PCS):
        pass

    @functools.wraps(ratio)
    def disguised(x, y):
        return ratio(x, y)

    for function in (lambda x, y: ratio(x, y), disguised):
        assert compiled_afresh(function) == 1
    assert not folder.exists()
    for method in (Mine(), pcs.Ridge(optimizer=optax.adam(0.1))):
        assert key.program_key(jax.tree.structure(method)) is None
    assert key.program_key((1, X)) is None


def flip_a_bit(entry):
    content = bytearray(entry.read_bytes())
    content[len(content) // 2] ^= 1
    entry.write_bytes(content)


def store_what_jax_cannot_load(entry):
    name = entry.stem.removeprefix("pcs-")
    program, *trees = pickle.loads(disk.read_entry(entry.parent, name))
    disk.write_entry(entry.parent, name, pickle.dumps((program[:200], *trees)))


@pytest.mark.parametrize(
    "damage",
    [
        flip_a_bit,
        store_what_jax_cannot_load,
        lambda entry: entry.write_bytes(b""),
        lambda entry: entry.write_bytes(entry.read_bytes()[:-9]),
        lambda entry: entry.chmod(0o666),
        lambda entry: (entry.unlink(), os.mkfifo(entry)),
    ],
)
def test_a_bad_entry_costs_one_compilation(folder, damage, capfd):
    compiled_afresh()
    damage(*folder.iterdir())
    assert [compiled_afresh(), compiled_afresh()] == [1, 0]
    assert capfd.readouterr() == ("", "")


def test_an_entry_is_read_only_by_its_owner_and_under_its_name(tmp_path, monkeypatch):
    disk.write_entry(tmp_path, "a", b"code")
    shutil.copy(tmp_path / "pcs-a.program", tmp_path / "pcs-b.program")
    assert [disk.read_entry(tmp_path, name) for name in "ab"] == [b"code", None]
    monkeypatch.setattr(os, "geteuid", lambda: os.getuid() + 1)
    assert disk.read_entry(tmp_path, "a") is None


@pytest.mark.parametrize(
    ("module", "name", "error"),
    [
        (disk.tempfile, "mkstemp", OSError(errno.EROFS, "Read-only file system")),
        (disk.os, "replace", OSError(errno.ENOSPC, "No space left on device")),
        (stored.serialize_executable, "serialize", NotImplementedError()),
    ],
)
def test_a_failure_to_store_leaves_nothing(folder, monkeypatch, module, name, error):
    def fail(*_):
        raise error

    monkeypatch.setattr(module, name, fail)
    assert [compiled_afresh(), compiled_afresh()] == [1, 1]
    assert not list(folder.glob("*"))


def test_a_file_in_place_of_the_folder_is_left_alone(folder):
    folder.write_text("mine")
    assert compiled_afresh() == 1 and folder.read_text() == "mine"


def test_the_entries_unused_longest_make_room(tmp_path, monkeypatch, rng):
    monkeypatch.setattr(disk, "MOST_BYTES", 3500)
    (tmp_path / "thesis.tex").write_bytes(bytes(10_000))
    for age, name in enumerate("abc"):
        disk.write_entry(tmp_path, name, rng.bytes(1000))
        os.utime(tmp_path / f"pcs-{name}.program", (age, age))
    disk.read_entry(tmp_path, "a")
    disk.write_entry(tmp_path, "d", rng.bytes(1000))
    kept = sorted(path.stem for path in tmp_path.iterdir())
    assert kept == ["pcs-a", "pcs-c", "pcs-d", "thesis"]


def test_a_reader_never_meets_half_an_entry(tmp_path, rng):
    contents = [rng.bytes(50_000) for _ in range(3)]

    def write_and_read(content):
        disk.write_entry(tmp_path, "a", content)
        return disk.read_entry(tmp_path, "a") in contents

    with concurrent.futures.ThreadPoolExecutor(3) as pool:
        assert all(pool.map(write_and_read, contents * 30))


def test_jaxs_own_cache_does_not_spoil_ours(folder, tmp_path):
    use_jax_cache(str(tmp_path / "jax"))
    assert [compiled_afresh(), compiled_afresh()] == [1, 0]
    shutil.rmtree(folder)
    compiled_afresh()
    assert compiled_afresh() == (0 if folder.exists() else 1)


def test_it_works_under_transformations_and_with_fixed_arguments(folder):
    divide = stored_jit(ratio)
    np.testing.assert_array_equal(jax.vmap(divide)(X, Y), QUOTIENT)
    np.testing.assert_array_equal(jax.grad(lambda x: divide(x, Y).sum())(X), [0.5, 0, 0.25])
    np.testing.assert_array_equal(divide(jax.device_put(X, jax.devices()[0]), Y), QUOTIENT)
    with jax.disable_jit():
        np.testing.assert_array_equal(divide(X, Y), QUOTIENT)
    for numerator in (1.0, 2.0):
        np.testing.assert_array_equal(
            divide(numerator, denominator=Y), [0.5, 0, 0.25] * np.array(numerator)
        )
    assert eqx.tree_equal(
        *(jit(lambda *x: x)(pcs.PCS(2.0), X) for jit in (stored_jit, eqx.filter_jit))
    )


def test_a_long_wait_at_a_terminal_says_what_it_is_for(monkeypatch):
    class Terminal(io.StringIO):
        def isatty(self):
            return True

    def slow_to_trace(x):
        deadline = time.monotonic() + 5
        while "Compiling" not in sys.stderr.getvalue() and time.monotonic() < deadline:
            time.sleep(0.01)
        return x

    monkeypatch.setattr(progress, "_QUIET_SECONDS", 0.01)
    monkeypatch.setattr(sys, "stderr", Terminal())
    with progress.Activity("Fitting"):
        stored_jit(slow_to_trace)(X)
    shown = sys.stderr.getvalue()
    assert "\rCompiling for data of this size" in shown and shown.endswith(" \r")


# The first program calls a CPU kernel, and the second LAPACK.
PROCESS = """
import sys
# An editable install's import hook would find the checkout before a copy of it.
sys.meta_path[:] = [x for x in sys.meta_path if isinstance(x, type)]
import numpy as np
import pcs_jax as pcs
from compilations import compilations
from pcs_jax._arrays.portable import root
from pcs_jax._programs.stored import stored_jit

cells = pcs.Cells(np.array([0.0, 0.1, 0.3]), np.ones(3), np.full(3, 50.0))
{meanwhile}
with compilations() as names:
    found = {calls}
print(len(names), *(float(x) for x in found))
"""
OUTSIDE_CALLS = (
    "[*np.asarray(stored_jit(pcs.shrink)(cells).estimate), "
    "*np.ravel(stored_jit(pcs.shrink)(cells, target=np.vander(np.arange(3.0), 12)).estimate)]"
)


def in_a_process(calls, meanwhile="", package=ROOT, **variables):
    code = PROCESS.format(calls=calls, meanwhile=meanwhile)
    path = os.pathsep.join(map(str, (package, ROOT / "tests")))
    count, *values = python("-c", code, PYTHONPATH=path, cwd=package, **variables).split()
    return int(count), [float(x) for x in values]


@pytest.mark.slow
def test_two_processes_at_once_serve_a_third(folder):
    with concurrent.futures.ThreadPoolExecutor(2) as pool:
        (_, first), (_, second) = pool.map(in_a_process, [OUTSIDE_CALLS] * 2)
    assert first == second and len(list(folder.iterdir())) == 2
    assert any(b"lapack_" in zlib.decompress(x.read_bytes()[32:]) for x in folder.iterdir())
    assert in_a_process(OUTSIDE_CALLS) == (0, first)
    assert in_a_process(OUTSIDE_CALLS, PCS_JAX_CACHE="0") == (2, first)


@pytest.mark.slow
def test_an_edited_source_is_compiled_again_even_if_edited_while_running(folder, tmp_path):
    shutil.copytree(ROOT / "pcs_jax", tmp_path / "pcs_jax")
    source = tmp_path / "pcs_jax" / "_arrays" / "portable.py"
    edit = "\n\ndef root(x):\n    return x + 1\n"
    run = functools.partial(in_a_process, "[stored_jit(root)(np.float32(4))]", package=tmp_path)
    assert [run(), run()] == [(1, [2]), (0, [2])]
    # This process still runs the old code, which must not be stored as the new code's program.
    assert run(meanwhile=f"with open({str(source)!r}, 'a') as f: f.write({edit!r})") == (1, [2])
    assert [run(), run()] == [(1, [5]), (0, [5])]
