import gc
import os
import shutil
import tempfile
from pathlib import Path

import jax
import matplotlib
import numpy as np
import pytest
from hypothesis import settings

jax.config.update("jax_enable_x64", True)
if jax.__version__.startswith("0.10."):
    # Its older code generator takes half the time to compile. Later releases lack the flag.
    os.environ.setdefault("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false")
matplotlib.use("agg")
# Tracing makes many small objects, and collecting them often slows it.
gc.set_threshold(200_000)
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("seeded")

# Now, since the flags are read once, when a backend starts.
jax.devices()

SHARED = Path(__file__).parents[2] / "shared"


def pytest_configure(config):
    """Most of the suite's time is compilation, so its processes share one cache for the run."""
    os.environ["PCS_JAX_CACHE"] = "0"  # The suite never touches the user's own cache.
    if not hasattr(config, "workerinput"):
        folder = tempfile.mkdtemp()
        os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", folder)
        os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
        # Idle BLAS threads spin, on the core that another worker needs.
        os.environ["OPENBLAS_NUM_THREADS"] = "1"
        config.add_cleanup(lambda: shutil.rmtree(folder, ignore_errors=True))
    jax.config.update("jax_compilation_cache_dir", os.environ["JAX_COMPILATION_CACHE_DIR"])
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


@pytest.fixture(autouse=True)
def compile_quickly(request, monkeypatch):
    """Machine-code optimisation doubles the suite's time, so only marked tests have it."""
    quick = request.node.get_closest_marker("optimized") is None
    jax.config.update("jax_disable_most_optimizations", quick)
    monkeypatch.setenv("JAX_DISABLE_MOST_OPTIMIZATIONS", str(quick))
    if not quick:
        monkeypatch.delenv("XLA_FLAGS", raising=False)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture(scope="session")
def shared():
    """Finds a data file whose terms keep it out of the project."""

    def find(name):
        if not (SHARED / name).exists():
            pytest.skip(f"needs ../shared/{name}, which is not distributed with the project")
        return SHARED / name

    return find


@pytest.fixture(autouse=True, scope="module")
def release_compiled_code():
    """Each executable holds memory maps, of which a process may have only so many."""
    yield
    jax.clear_caches()
