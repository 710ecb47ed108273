"""Rankings and remedies on measured plants. A remedy must do what its note says."""

import re
import shlex

import numpy as np
import pandas as pd
import pytest
from lab.plants import PUBLISHED, plant
from scipy import signal

import rlslab
from rlslab import InputError, RunSpec, compare, from_frame, make_data
from rlslab.analysis.regressors import feedback_shares

QUOTED = r"((?:'?(?:data|estimator)[\w.]*=\S+ )+)raises the (held-out )?simulation fit.*? to (\S+)%"


def check_remedies(data):
    """The codes of the notes that recommend something."""
    result, codes = rlslab.run(RunSpec("rls", data)), set()
    for note in result.notes:
        for keys, held_out, percent in re.findall(QUOTED, note.message):
            spec, metric = RunSpec("rls", data), "holdout_" * bool(held_out) + "simulation_fit"
            for key, value in (item.split("=") for item in shlex.split(keys)):
                spec = (
                    RunSpec(value, data) if key == "estimator" else spec.with_value(key, int(value))
                )
            fit = rlslab.run(spec, remedies=False).metrics[metric]
            assert fit == pytest.approx(float(percent), abs=0.06)
            assert fit > max(result.metrics[metric] + 1, 0)
            codes.add(note.code)
    assert "feedback" not in [note.code for note in result.notes]
    return codes


@pytest.mark.parametrize("name", PUBLISHED)
@pytest.mark.parametrize(("order", "holdout"), [(1, 0.3), (2, 0), (4, 0.3)])
def test_each_remedy_gains_what_it_quotes(shared_data, name, order, holdout):
    columns = {"path": shared_data / name, **PUBLISHED[name]}
    codes = check_remedies(make_data("file", **columns, na=order, nb=order, holdout=holdout))
    assert "delay" in codes or (name, order) != ("hair_dryer.dat", 2)


def test_the_delay_the_lags_and_the_estimator_are_each_named():
    def codes(noise, **orders):
        return check_remedies(from_frame(plant(nk=6, noise=noise), y="y", u="u", **orders))

    assert "delay" in codes(0.01, na=2, nb=2)
    assert "missing_lags" in codes(0.01, na=1, nk=6)
    assert "coloured" in codes(0.3, na=2, nb=2, nk=6)
    assert codes(0, na=2, nb=2, nk=6) == set()


@pytest.mark.parametrize("kind", ["held", "sines", "square", "direct"])
def test_open_loops_draw_no_note_on_feedback(kind):
    rng, t = np.random.default_rng(0), np.arange(2000)
    u = {
        "held": rng.choice([-1.0, 1.0], 200).repeat(10),
        "sines": sum(np.sin(w * t + 99 * w) for w in np.linspace(0.02, 1, 12)),
        "square": np.sign(np.sin(np.pi * t / 12 + 0.01)),
        "direct": rng.standard_normal(2000),
    }[kind]
    y = signal.lfilter([-0.7 * (kind == "direct"), 1, 0.5], [1, -1.5, 0.7], u)
    check_remedies(
        from_frame({"u": u, "y": y + 0.2 * rng.standard_normal(2000)}, y="y", u="u", na=2)
    )


def test_held_out_simulation_ranks_the_motor_and_rank_by_overrides_it(shared_data, tmp_path):
    data = make_data("file", path=shared_data / "dc_motor.csv", y="y", u="u", na=1, holdout=0.3)
    found = compare(["rls", "ivrls"], data)
    assert found.best.spec.estimator == "ivrls"
    assert "held-out simulation error" in found.verdict
    assert found.table["ratio_low"][1] < found.table["ratio"][1] < found.table["ratio_high"][1]
    one_step = compare(["rls", "ivrls"], data, rank_by="prediction_error", tracking=tmp_path)
    assert one_step.best.spec.estimator == "rls"
    assert rlslab.load_comparison(tmp_path).verdict == one_step.verdict
    assert (
        rlslab.load_comparison(tmp_path, rank_by="holdout_simulation_fit").verdict == found.verdict
    )


def test_a_simulation_that_diverges_never_wins(shared_data):
    data = make_data(
        "file", path=shared_data / "robot_arm.csv", y="y", u="u", na=4, nb=4, holdout=0.3
    )
    found = compare(["els", "rls"], data)
    assert found.best.spec.estimator == "rls"
    assert "diverged in simulation" in found.verdict
    assert compare("els", data).verdict.startswith("No winner")


def test_of_runs_that_cannot_be_told_apart_the_simplest_is_recommended():
    data = from_frame(plant(noise=0.2), y="y", u="u", nk=3, holdout=0.3)
    found = compare(rlslab.RPEM(passes=50), data, {"data.na": [1, 2, 3], "data.nb": [2, 3, 4]})
    assert found.recommended.names == ["a1", "a2", "b1", "b2", "const"]
    assert "Recommended: rpem data.na=2 data.nb=2" in found.verdict


def test_a_study_of_the_first_format_keeps_its_ranking(tmp_path):
    plant(noise=0.5).to_csv(tmp_path / "log.csv")
    keys = "path: log.csv, y: y, u: u, na: 2, nb: 2, nk: 3, holdout: 0.3"
    text = f"data: {{name: file, {keys}}}\ngrid: {{estimator: [rls, ivrls]}}\n"
    winners = []
    for version in ("", "format_version: 2\n"):
        (tmp_path / "study.yaml").write_text(version + text)
        winners.append(rlslab.run_study(tmp_path / "study.yaml").best.spec.estimator)
    assert winners == ["rls", "ivrls"]


def test_simulations_can_be_ranked_by_their_predictions():
    found = compare(["rls", "ivrls"], trials=10, rank_by="prediction_error")
    assert (found.best.spec.estimator, pd.notna(found.table["ratio_low"][1])) == ("rls", True)
    for name, message in (("holdout_simulation_error", "It needs"), ("fit", "cannot be ranked")):
        with pytest.raises(InputError, match=message):
            compare(["rls", "ivrls"], trials=2, rank_by=name)


def test_an_effect_without_lags_on_a_drifting_output_is_no_feedback():
    alarms = 0
    for seed in range(100):
        rng = np.random.default_rng(seed)
        u, v, noise, steps = rng.standard_normal((4, 630))
        y = 3 * steps.cumsum() - 27 * u + 16 * v + 10 * noise
        alarms += any(feedback_shares(y, [u, v]))
    assert alarms <= 1
