"""What this machine is, and how much arithmetic one of its cores can do."""

import functools
import os
import platform
from importlib.metadata import version
from pathlib import Path

import numpy as np
from llvmlite.binding import get_host_cpu_features

from benchmarks.measure import best_times

_VECTOR_UNITS = {"avx512f": "AVX-512", "avx2": "AVX2 and no AVX-512"}


@functools.cache
def peak_flops() -> float:
    """From BLAS's matrix product on one thread, which comes close to the hardware's limit."""
    a, out = np.random.default_rng(0).random((1200, 1200)), np.empty((1200, 1200))
    b = a.copy()
    return 2 * 1200**3 / best_times(lambda: np.matmul(a, b, out=out), rounds=10)[0]


def description() -> str:
    cpuinfo = Path("/proc/cpuinfo")
    lines = cpuinfo.read_text().splitlines() if cpuinfo.exists() else []
    names = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    features = get_host_cpu_features()
    vectors = [name for flag, name in _VECTOR_UNITS.items() if features.get(flag)][:1]
    packages = ("numba", "numpy", "polars-ols", "padasip", "statsmodels", "filterpy", "mlflow")
    return (
        f"{names[0] if names else platform.processor()}"
        + "".join(f" with {name}" for name in vectors)
        + f", {os.cpu_count()} cores, "
        f"{peak_flops() / 1e9:.0f} GFLOP/s measured on one. Python {platform.python_version()}, "
        + ", ".join(f"{name} {version(name)}" for name in packages)
        + "."
    )
