"""Results -> ranking -> table -> figures -> page."""

from collections.abc import Callable, Sequence
from pathlib import Path

from rlslab.errors import warn_caller
from rlslab.report.manifest import read_manifest
from rlslab.tracking.record import Sweep

__all__ = ["build_report", "exported_files"]


def build_report(
    sweep: Sweep,
    folder: Path,
    export: bool | str | Sequence[str] = False,
    warn: Callable[[str], None] = warn_caller,
) -> Path:
    """Write a sweep's report into `folder` and return that folder.

    Parameters
    ----------
    sweep : Sweep
        The runs.
    folder : path
        An earlier report in it is replaced, but only once the new one is complete.
    export : bool, str or list of str
        Add figures as PDF and PNG: all of them, "first", or those with these names.
    warn : function
        Is told if a study's finding names a figure that the report lacks.
    """
    # Imported here, so that ranking runs on the terminal loads no plotting library.
    from rlslab.report.folder import write_report

    return write_report(sweep, Path(folder), [export] if isinstance(export, str) else export, warn)


def exported_files(folder: Path) -> list[Path]:
    """The figures that `export` wrote for the report in this folder."""
    return [folder / name for name in read_manifest(folder).files if name.startswith("figures/")]
