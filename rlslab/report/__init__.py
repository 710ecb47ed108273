"""Results -> ranking -> table -> figures -> page."""

from pathlib import Path

from rlslab.tracking.record import Sweep

__all__ = ["build_report"]


def build_report(sweep: Sweep, folder: Path, export: bool = False) -> Path:
    """Write a sweep's report into `folder` and return that folder.

    `export` adds every figure as PDF and PNG. An earlier report in the folder is replaced only
    once the new one is complete.
    """
    # Imported here, so that ranking runs on the terminal loads no plotting library.
    from rlslab.report.folder import write_report

    return write_report(sweep, Path(folder), export)
