"""A study's finding: its numbers, its conditions, and its way through the store."""

import pytest
import yaml
from report.made import diverged, simulated

import rlslab
from rlslab.cli.main import main
from rlslab.errors import InputError
from rlslab.lab.finding import finding_of
from rlslab.report import build_report
from rlslab.report.content import Content
from rlslab.tracking.record import Sweep


def runs():
    errors = {0.9: 0.4, 0.99: 0.1, 1.0: 0.2}
    return [
        simulated(error * noise, data={"noise": noise}, label="RLS", lam=lam)
        for noise in (1.0, 3.0)
        for lam, error in errors.items()
    ]


def answered(records=None, **finding):
    return finding_of(finding).added_to(Sweep(records or runs()))


def test_the_text_takes_its_numbers_from_the_runs():
    sweep = answered(
        text="λ = {{ low.lambda }} of {{ low }}:\n {{ run('RLS', lambda=1, noise=3).ratio }}, "
        "{{ (worst().error / low.error) | digits(1) }}, {{ each(noise=1) | length }}.",
        names={"low": "best(noise=1)"},
        conditions=["low.wins", "low['data.noise'] == 1"],
        figure="error-against-data-noise",
    )
    assert sweep.finding == "λ = 0.99 of RLS lambda=0.99: 2.00, 10, 3."
    assert [one.key for one in Content(sweep).opening] == ["error-against-data-noise"]


@pytest.mark.parametrize(
    ("finding", "cause"),
    [
        ({"text": "So.", "conditions": ["best().lambda == 1"]}, "`best().lambda == 1` does not"),
        ({"text": "{{ run('Kalman').error }}"}, "no run matches 'Kalman'"),
        ({"text": "{{ run(lambda=1).error }}"}, "2 runs match lambda=1"),
        ({"text": "{{ best().eror }}"}, "has no eror"),
        ({"text": "So.", "names": {"a": "1 / (best().ratio - 1)"}}, "division by zero"),
        ({"text": "{{ run(lambda=0.9, noise=1).error }}"}, "diverged or failed"),
        ({"text": "So.", "conditions": ["best.__globals__"]}, "unsafe"),
    ],
)
def test_a_finding_that_the_runs_do_not_support_is_withheld_with_its_cause(finding, cause):
    records = runs()
    diverged(records[0])
    sweep = answered(records, **finding)
    assert sweep.finding is None
    assert cause in sweep.no_finding


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ({"names": {}}, "needs a `text`"),
        ({"text": "a", "condition": []}, "conditions"),
        ({"text": "{{ a + }}"}, "cannot be read"),
        ({"text": "{{ a | rounded }}", "names": {"a": "1"}}, "rounded"),
        ({"text": "{{ lsq.error }}", "names": {"ls": "best()"}}, "'lsq', which is not defined"),
        ({"text": "a", "names": ["best()"]}, "names must be"),
        ({"text": "a", "conditions": [{"a": 1}]}, "conditions must be"),
    ],
)
def test_mistakes_are_refused_before_any_run(content, message):
    with pytest.raises(InputError, match=message):
        finding_of(content)


def test_a_missing_figure_is_named(tmp_path):
    warnings = []
    build_report(answered(text="So.", figure="rankng"), tmp_path, warn=warnings.append)
    assert "'rankng' is not in the report" in warnings[0]


def test_a_finding_is_shown_stored_and_replaced_when_a_setting_breaks_it(tmp_path, capsys):
    study = tmp_path / "study.yaml"
    finding = {
        "text": "<b>Forgetting</b> costs {{ (run(lambda=0.9).ratio - 1) | percent }}.",
        "conditions": ["run(lambda=1).wins"],
    }
    content = {"data": "static", "trials": 8, "steps": 300, "grid": {"lambda": [0.9, 1]}}
    study.write_text(yaml.safe_dump(content | {"finding": finding}))
    assert main([f"experiment={study}", f"output_dir={tmp_path}"]) == 0
    stored = rlslab.load_comparison(tmp_path)
    stated = f"<b>Forgetting</b> costs {stored.table.ratio[1] - 1:.0%}."
    assert stored.verdict == stated
    assert stated in capsys.readouterr().out
    page = (stored.report(tmp_path / "again") / "index.html").read_text("utf-8")
    assert "&lt;b&gt;Forgetting&lt;/b&gt; costs" in page

    changed = ["data=drifting", "data.drift=0.3", "tracking=none", f"output_dir={tmp_path}"]
    assert main([f"experiment={study}", *changed]) == 0
    shown = capsys.readouterr().out
    assert "Forgetting" not in shown
    assert "rls lambda=0.9 wins" in shown and "`run(lambda=1).wins` does not hold" in shown
