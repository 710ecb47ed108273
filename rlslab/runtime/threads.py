"""How many threads a computation may use."""

import os
import sys
from contextlib import AbstractContextManager
from functools import lru_cache

from threadpoolctl import ThreadpoolController


def available_threads() -> int:
    """The cores that this process may use, within what a scheduler or the user has set."""
    affinity = getattr(os, "sched_getaffinity", None)
    cores = len(affinity(0)) if affinity else os.cpu_count() or 1
    names = ("SLURM_CPUS_PER_TASK", "NUMBA_NUM_THREADS", "OMP_NUM_THREADS")
    limits = [int(value) for name in names if (value := os.environ.get(name, "")).isdecimal()]
    if "SLURM_JOB_ID" in os.environ and "SLURM_CPUS_PER_TASK" not in os.environ:
        limits.append(1)
    return max(1, min([cores, *limits]))


def one_blas_thread() -> AbstractContextManager[object]:
    return _loaded_pools(len(sys.modules)).limit(limits=1)


@lru_cache(1)
def _loaded_pools(modules: int) -> ThreadpoolController:
    """Finding them takes as long as a small run, and only an import adds to them."""
    return ThreadpoolController()
