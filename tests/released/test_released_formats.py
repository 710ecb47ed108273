"""What a release wrote still opens. Add a folder for each new format version; never edit one."""

from pathlib import Path

import pytest

import rlslab
from rlslab.cli.main import main
from rlslab.tracking.codec import read_record

VERSIONS = pytest.mark.parametrize(
    "folder", sorted(Path(__file__).parent.glob("v*")), ids=lambda folder: folder.name
)


@VERSIONS
def test_a_report_still_reproduces(folder):
    assert main(["reproduce", str(folder / "report")]) == 0


@VERSIONS
def test_a_stored_run_opens_whole(folder):
    stored = read_record(folder / "run").result
    again = rlslab.run(stored.spec)
    assert stored.metrics == pytest.approx({name: again.metrics[name] for name in stored.metrics})
    assert {"step", "theta", "param_error"} <= stored.curves.keys()
    for name, curve in stored.curves.items():
        assert curve == pytest.approx(again.curves[name], nan_ok=True)
