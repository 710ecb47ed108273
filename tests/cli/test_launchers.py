import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

WITH_SLURM = Path(__file__).resolve().parents[3] / "shared" / "with-slurm"
JOBLIB = ("hydra/launcher=joblib", "hydra.launcher.n_jobs=2")


def numbers(runs):
    """What a launcher must not change; results may arrive in any order."""
    keys = ("estimator", "lambda", "theta", "stderr", "metrics")
    finished = (run for run in runs if run["status"] == "finished")
    return sorted(json.dumps([run[key] for key in keys]) for run in finished)


@pytest.fixture
def sweep(small, moody):
    return "-m", *small, moody, "estimator=rls,moody", "lambda=0.9,1", "format=json"


def test_joblib_gives_the_serial_bits_and_a_crash_fails_one_run(
    rlslab, cli, sweep, store, statuses, no_pages
):
    serial = rlslab(*sweep, "estimator.mood=loud", "tracking=none").runs
    done = cli(*sweep, "estimator.mood=crash,loud,raise", *JOBLIB, check=False)
    runs = [json.loads(line) for line in done.stdout.splitlines()]
    assert done.returncode == 1
    assert numbers(runs) == numbers(serial)
    errors = sorted(run["error"] for run in runs if run["error"])
    assert "plugin 'moody' failed" in errors[0]
    assert "exit status 7" in errors[1]
    assert sorted(statuses().values()) == ["FAILED"] * 2 + ["FINISHED"] * 3
    assert {path.name for path in Path().iterdir()} == {"moody.py", "outputs"}


def test_one_joblib_worker_is_the_command_itself(rlslab, sweep, no_pages):
    alone = rlslab(*sweep, "tracking=none", JOBLIB[0], "hydra.launcher.n_jobs=1").runs
    assert numbers(alone) == numbers(rlslab(*sweep, "tracking=none").runs)


def test_workers_end_with_a_killed_sweep(rlslab, start, wait_for, sweep, store, statuses, no_pages):
    Path("hold").touch()
    process = start("-m", "rlslab", *sweep, "estimator.mood=wait", *JOBLIB)
    wait_for(lambda: Path("waiting").exists() and statuses())
    process.kill()
    # This returns only when no worker holds the pipes any more.
    process.communicate(timeout=120)
    Path("hold").unlink()
    runs = rlslab(*sweep, "estimator.mood=wait").runs
    assert statuses() == {run["run_id"]: "FINISHED" for run in runs}


def test_slurm_is_named_when_it_is_absent(rlslab, sweep, monkeypatch):
    monkeypatch.setenv("PATH", "")
    assert "sbatch" in rlslab(*sweep, "hydra/launcher=submitit_slurm", status=1).err


@pytest.mark.skipif(
    not (WITH_SLURM.is_file() and shutil.which("slurmctld") and os.geteuid() == 0),
    reason="needs ../shared/with-slurm, SLURM and root",
)
def test_slurm_gives_the_serial_bits(rlslab, sweep, store, statuses, no_pages):
    serial = rlslab(*sweep, "tracking=none").runs
    launcher = ("hydra/launcher=submitit_slurm", "hydra.launcher.timeout_min=7")
    command = [WITH_SLURM, sys.executable, "-m", "rlslab", *sweep, *launcher]
    done = subprocess.run([*command, "estimator.mood=fine,crash"], capture_output=True, text=True)
    runs = [json.loads(line) for line in done.stdout.splitlines()]
    assert numbers(runs) == numbers(serial), done.stderr
    assert sorted(statuses().values()) == ["FAILED"] + ["FINISHED"] * 3
    (script,) = Path("outputs/launches").rglob("*_submission.sh")
    assert "--time=7" in script.read_text()
