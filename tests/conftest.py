from pathlib import Path

import jax
import matplotlib
import numpy as np
import pytest
from hypothesis import settings

jax.config.update("jax_enable_x64", True)
matplotlib.use("agg")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("seeded")

SHARED = Path(__file__).parents[2] / "shared"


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
