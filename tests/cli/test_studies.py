from pathlib import Path

import pytest

from rlslab.lab.study import packaged_studies

STUDY = """
title: Forgetting under drift
question: Who follows best?
steps: 60
trials: 2
data: drifting
contenders:
  - label: RLS
    grid:
      lambda: [0.9, 1]
  - label: Kalman
    estimator: {name: kalman, q: 1e-4}
scenarios:
  - {label: Slow, data.drift: 0.001}
  - {label: Fast, data.drift: 0.1}
"""


@pytest.fixture
def study(rlslab, no_pages):
    def run(text, *arguments, **options):
        Path("folder").mkdir(exist_ok=True)
        Path("folder/mine.yaml").write_text(text)
        return rlslab("experiment=folder/mine.yaml", "format=json", *arguments, **options)

    return run


def test_each_contender_runs_on_each_scenario(rlslab, study, store, no_pages):
    runs = study(STUDY).runs
    entered = [("RLS", 0.9), ("RLS", 1), ("Kalman", 1)]
    expected = [(scenario, *entry) for scenario in ("Slow", "Fast") for entry in entered]
    assert [(run["scenario"], run["label"], run["lambda"]) for run in runs] == expected
    assert runs[-1]["config"]["estimator"]["q"] == 1e-4
    assert runs[-1]["config"]["data"]["drift"] == 0.1
    assert "Who follows best?" in rlslab("report", "mine").out
    for drawn in no_pages:
        assert drawn.title == "Forgetting under drift"
        assert [record.label for record in drawn.records] == [run["label"] for run in runs]


def test_the_command_line_wins_and_labels_stay_true(study):
    runs = study(STUDY, "tracking=none", "steps=40", "lambda=0.5", "data.drift=0.1").runs
    assert {(run["steps"], run["lambda"]) for run in runs} == {(40, 0.5)}
    runs = study(STUDY, "tracking=none", "estimator.q=1").runs
    assert runs[-1]["label"] == "Kalman (estimator.q=1)"
    runs = study(STUDY, "tracking=none", "estimator=nlms").runs
    assert [(run["estimator"], run["label"]) for run in runs] == [("nlms", None)] * 2


def test_files_are_found_beside_the_study(study, table, moody):
    Path("folder").mkdir()
    Path("moody.py").rename("folder/moody.py")
    table("folder/log.csv", ("${x}", "y"))
    text = """
    plugins: [moody.py]
    data: {name: file, path: log.csv, y: y, x: ["${x}"]}
    grid: {estimator: "glob([rls,moo*])"}
    """
    runs = study(text, "tracking=none").runs
    assert [run["estimator"] for run in runs] == ["moody", "rls"]
    assert runs[1]["theta"]["${x}"] == pytest.approx(2, abs=0.05)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("", "no `key: value`"),
        ("- rls", "no `key: value`"),
        ("steps: [1", "YAML"),
        ("steps: 1\nsteps: 2", "duplicate"),
        ("lambda: [0.9, 1]", "grid"),
        ("contender: [{label: A}]", "Did you mean 'contenders'"),
        ("contenders: [rls]", "label: NAME"),
        ("grid: [1]", "grid must"),
        ("grid: {lambda: []}", "no value"),
        ("trails: 5", "Did you mean 'trials'"),
        ("estimator.from: qr", "Did you mean 'form'"),
        ("format_version: 4", "Upgrade"),
    ],
)
def test_a_faulty_study_gets_a_message(study, text, expected):
    assert expected in study(text, status=1).err


def test_every_packaged_study_composes_and_a_typo_gets_the_nearest(rlslab):
    assert "Did you mean 'iv_bias'" in rlslab("experiment=iv_bais", status=1).err
    for name in packaged_studies():
        assert f"experiment: {name}" in rlslab(f"experiment={name}", "--cfg", "job").out


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_study_file_as_windows_saves_it(rlslab, no_pages, encoding):
    text = "steps: 30\r\ntrials: 2\r\ncontenders:\r\n  - label: Température\r\n"
    Path("mine.yaml").write_bytes(text.encode(encoding))
    runs = rlslab("experiment=mine.yaml", "format=json", "tracking=none").runs
    assert [run["label"] for run in runs] == ["Température"]


@pytest.mark.parametrize("command", ["study", "report", "sweep", "identify", "json"])
def test_export_prints_each_path_that_it_wrote(rlslab, store, table, small, command):
    Path("mine.yaml").write_text(STUDY.replace("label: RLS", r"label: RLS $\lambda_0$"))
    table()
    if command == "report":
        rlslab("experiment=mine.yaml")
    arguments = {
        "study": ["experiment=mine.yaml", "tracking=none"],
        "report": ["report"],
        "sweep": ["-m", *small, "lambda=0.9,1", "tracking=none"],
        "identify": ["identify", "data.path=log.csv", "data.y=y", "data.x=x", "tracking=none"],
        "json": [*small, "format=json", "tracking=none"],
    }
    done = rlslab(*arguments[command], "export=first")
    lines = (done.err if command == "json" else done.out).splitlines()
    printed = {Path(line[8:]) for line in lines if line.startswith("Figure: ")}
    assert printed == set(Path().glob("outputs/reports/*/figures/*")) and len(printed) == 2
    assert ("RLS λ₀" in done.out) == (command in ("study", "report"))
