"""Prints the tables of docs/performance.md. Name sections to run only those."""

import os
import sys
from importlib import import_module

SECTIONS = (
    "commands",
    "speed",
    "accuracy",
    "tuning",
    "forecasting",
    "identify",
    "filters",
    "firmware",
)


def main(names: list[str]) -> int:
    if unknown := set(names) - set(SECTIONS):
        print(
            f"No section {', '.join(unknown)}. Choose from: {', '.join(SECTIONS)}.", file=sys.stderr
        )
        return 1
    # Every library gets one thread; this must be settled before they are imported.
    for variable in (
        "OPENBLAS_NUM_THREADS",
        "MKL_NUM_THREADS",
        "POLARS_MAX_THREADS",
        "RAYON_NUM_THREADS",
    ):
        os.environ[variable] = "1"
    print(import_module("benchmarks.machine").description(), flush=True)
    for name in names or SECTIONS:
        import_module(f"benchmarks.{name}").main()
    return 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
