"""The report's folder."""

from pathlib import Path

from rlslab.report.table import results_csv
from rlslab.tracking.record import Sweep


def write_report(sweep: Sweep, folder: Path, export: bool) -> Path:
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "results.csv").write_text(results_csv(sweep.records), encoding="utf-8")
    return folder
