"""How many threads a computation may use."""

import os


def available_threads() -> int:
    """The cores that this process may use, within what a scheduler or the user has set."""
    affinity = getattr(os, "sched_getaffinity", None)
    cores = len(affinity(0)) if affinity else os.cpu_count() or 1
    names = ("SLURM_CPUS_PER_TASK", "NUMBA_NUM_THREADS", "OMP_NUM_THREADS")
    limits = [int(value) for name in names if (value := os.environ.get(name, "")).isdecimal()]
    if "SLURM_JOB_ID" in os.environ and "SLURM_CPUS_PER_TASK" not in os.environ:
        limits.append(1)
    return max(1, min([cores, *limits]))
