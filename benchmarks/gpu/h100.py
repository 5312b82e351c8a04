"""Compiling for an H100 that is not there."""

import os
import shutil
import subprocess
import sys
from importlib.metadata import version
from pathlib import Path
from typing import Any

# Kept off the import path: JAX would otherwise look for a GPU in every process.
PLUGIN = Path(__file__).parents[2] / "build" / f"cuda-plugin-{version('jaxlib')}"

# NVIDIA's published figures for the H100 SXM5, compute capability 9.0.
KIB = 1024
FIGURES = {
    "core_count": 132,
    "fpus_per_core": 128,
    "clock_rate_ghz": 1.98,
    "device_memory_size": 80 * 10**9,
    "memory_bandwidth": 3_350 * 10**9,
    "l2_cache_size": 50 * KIB**2,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "registers_per_block_limit": 64 * KIB,
    "registers_per_core_limit": 64 * KIB,
    "shared_memory_per_block": 48 * KIB,
    "shared_memory_per_block_optin": 227 * KIB,
    "shared_memory_per_core": 228 * KIB,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
}


def install() -> None:
    """Fetch XLA's GPU compiler at jaxlib's version, without the CUDA libraries."""
    packages = [f"jax-cuda13-{part}=={version('jaxlib')}" for part in ("pjrt", "plugin")]
    draft = PLUGIN.with_name(f"{PLUGIN.name}.part")
    shutil.rmtree(draft, ignore_errors=True)
    pip = [sys.executable, "-m", "pip", "install", "-q", "--no-deps", "--target", str(draft)]
    subprocess.run([*pip, *packages], check=True)
    draft.rename(PLUGIN)


def absent_device() -> Any:
    """The device to lower for. Call this before JAX is first used."""
    if not PLUGIN.is_dir():
        sys.exit("gpu-plan needs XLA's GPU compiler (400 MB). Add --install to fetch it.")
    if shutil.which("ptxas") is None:
        sys.exit("gpu-plan needs ptxas, of the CUDA 13 toolkit, on the PATH.")
    sys.path.append(str(PLUGIN))
    os.environ["JAX_SKIP_CUDA_CONSTRAINTS_CHECK"] = "1"
    os.environ["XLA_FLAGS"] = os.environ.get("XLA_FLAGS", "") + " --xla_gpu_autotune_level=0"

    import jax
    from jax.experimental import topologies

    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_enable_compilation_cache", False)
    figures = " ".join(f"{name}: {value}" for name, value in FIGURES.items())
    description = f"""
        platform_name: "CUDA"
        device_description_str: "NVIDIA H100 SXM5"
        runtime_version {{ major: 13 }}
        dnn_version_info {{ major: 9 }}
        gpu_device_info {{ {figures} cuda_compute_capability {{ major: 9 minor: 0 }} }}
    """
    found = topologies.get_topology_desc(
        platform="cuda", target_config=description, topology="1x1x1"
    )
    return found.devices[0]
