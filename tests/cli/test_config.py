import math
from pathlib import Path

import pytest
import yaml
from hypothesis import given, settings
from hypothesis import strategies as st
from omegaconf import OmegaConf

from rlslab import registry
from rlslab.cli.hydra_adapter.arguments import escape, plain, read_choices, read_value
from rlslab.cli.hydra_adapter.command import read_command
from rlslab.cli.hydra_adapter.conf_files import conf_text
from rlslab.job import completed
from rlslab.lab.locations import packaged

NAMES = [
    *("Température", "C6H6(GT)", "PT08.S2(NMHC)", "Speed [m/s]", "it's", "a b", "log(x)", "x^2"),
    *("1", "1.50", "007", "1e3", "true", "nan", "int(3)", "a:b", "50%", "#1", "???", "{a}"),
    *("${x}", "${seed}", "${oc.env:HOME}", "${", "<script>", "[red]", "=1+1", "T (°C)", "a]b"),
]


def compose_spec(overrides):
    command, _ = read_command(overrides, print)
    return completed(command.plans[0].spec), command.settings


def test_the_defaults_are_the_documented_ones():
    spec, config = compose_spec([])
    assert (spec.estimator, spec.data) == ("rls", "arx")
    assert (spec.steps, spec.trials, spec.seed) == (2000, 100, 0)
    assert (spec.value_of("lambda"), spec.value_of("p0"), config["output_dir"]) == (
        1,
        1e4,
        "outputs",
    )


def test_p0_follows_the_data_unless_it_is_given():
    assert compose_spec(["data=file"])[0].estimator_settings["p0"] == math.inf
    assert compose_spec(["p0=5", "data=file"])[0].estimator_settings["p0"] == 5


@pytest.mark.parametrize("kind", ["estimator", "data"])
def test_each_built_in_has_a_file_that_gives_its_declared_defaults(kind):
    built_in = {n: p for n, p in registry.plugins(kind).items() if p.__module__[:7] == "rlslab."}
    assert {path.stem for path in (packaged("conf") / kind).iterdir()} == built_in.keys()
    for name, plugin in built_in.items():
        composed = getattr(compose_spec([f"{kind}={name}"])[0], f"{kind}_settings")
        assert composed == dict(plugin().settings)
        written = (packaged("conf") / kind / f"{name}.yaml").read_text("utf-8")
        assert written == conf_text(plugin), "run `make conf`"


@pytest.mark.parametrize("name", NAMES)
def test_a_name_stays_as_it_was_typed(name):
    overrides = ["data=file", f"data.path={name}", f"data.y={name}", f"data.x=[first, {name}]"]
    if name == "a]b":
        overrides[-1] = f'data.x=[first, "{name}"]'
    as_y = compose_spec(overrides[:-1])[0].data_settings
    assert (as_y["path"], as_y["y"]) == (name, name)
    assert compose_spec([overrides[0], overrides[-1]])[0].data_settings["x"] == ["first", name]


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("1,2.5,inf", [1, 2.5, math.inf]),
        ("range(0.1,0.35,0.1)", [0.1, 0.2, 0.3]),
        ("choice(a,b)", ["a", "b"]),
        ("[1,2],[3]", [[1, 2], [3]]),
        ("[[1,0],[0,2]]", [[[1, 0], [0, 2]]]),
        ('"a,b",é', ["a,b", "é"]),
        ("f(a,b),it's", ["f(a,b)", "it's"]),
        (",", [","]),
        ("null", [None]),
        (r"\\server\share", [r"\\server\share"]),
    ],
)
def test_values_follow_hydras_grammar(text, values):
    assert [plain(value) for value in read_choices("key", text)] == values


@settings(derandomize=True, max_examples=150, deadline=None)
@given(st.text("ab\\${}:'\" ,[]()=é", max_size=10))
def test_any_text_is_read_and_survives_resolution(text):
    read_value(text)
    assert OmegaConf.create({"key": escape(text)}).key == text


def test_interpolation_works_outside_the_data(monkeypatch):
    monkeypatch.setenv("PLACE", "there")
    spec, config = compose_spec(
        ["estimator=kalman", "estimator.r=${seed}", "seed=3", "output_dir=${oc.env:PLACE}/runs"]
    )
    assert (spec.value_of("estimator.r"), config["output_dir"]) == (3, "there/runs")
    assert compose_spec(["output_dir=${x}"])[1]["output_dir"] == "${x}"


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        ("lambda=1.5", "at most 1"),
        ("lambda=nan", "lambda"),
        ("estimator=ivrsl", "Did you mean 'ivrls'"),
        ("-m estimator=rls,ivrsl", "Did you mean 'ivrls'"),
        ("data=statik", "Did you mean 'static'"),
        ("tracking=non", "Did you mean 'none'"),
        ("lamda=0.9", "Did you mean 'lambda'"),
        ("form=qr", "Did you mean 'estimator.form'"),
        ("estimater.form=qr", "Did you mean 'estimator.form'"),
        ("estimator.from=qr", "Did you mean 'form'"),
        ("estimator.q=1", "estimator=kalman"),
        ("data.path=log.csv", "data=file"),
        ("lambda=0.9,1", "-m"),
        ("steps=0", "at least 1"),
        ("seed=-1", "at least 0"),
        ("format=jsn", "Did you mean 'json'"),
        ("lst", "Did you mean 'list'"),
        ("--lambda=0.9", "without dashes"),
        ("lambda = 0.9", "no space"),
        ("~seed", "cannot be removed"),
        ("plugins=[absent.py]", "absent.py"),
        ("tracking.uri=mlruns", "sqlite:///"),
        ("output_dir=log.csv/below", "cannot be written"),
        ("data=file data.path=absent.csv data.y=y", "absent.csv"),
        ("data=file data.path=log.csv data.y=why data.x=[x]", "why"),
        ("-m data=file data.path=log.csv data.y=why data.x=[x] lambda=0.9,1", "why"),
        ("-m hydra/launcher=jobib seed=1,2", "Did you mean 'joblib'"),
        ("-m estimator=nlms,auto lambda=0.9,1", "no setting 'lambda'"),
        ("-m estimator=rls,ls estimator.q=1,2", "no setting 'q'"),
        ("-m output_dir=a,b", "one value"),
        ("-m seed=range(1000) steps=range(1,1000)", "100,000"),
        ("-m lambda=interval(0,1)", "range("),
        ("report", "no store"),
        ("ui", "no store"),
    ],
)
def test_a_mistake_gets_one_short_message(rlslab, table, arguments, expected):
    table()
    outcome = rlslab(*arguments.split(), status=1)
    assert expected in outcome.err
    assert outcome.err.count("\n") == 1
    assert outcome.out == ""
    assert not Path("outputs/mlflow.db").exists()


def test_hydras_flags_work_anywhere_among_the_overrides(rlslab):
    shown = yaml.safe_load(rlslab("lambda=0.9", "--cfg", "job", "estimator=ivrls").out)
    assert (shown["lambda"], shown["estimator"]["lam"]) == (0.9, "${lambda}")
    resolved = rlslab("--cfg", "job", "--resolve", "-p", "estimator", "lambda=0.9")
    assert yaml.safe_load(resolved.out)["lam"] == 0.9
    launcher = rlslab("hydra/launcher=joblib", "--cfg", "hydra", "-p", "hydra.launcher")
    assert "n_jobs" in launcher.out
    assert "estimator/rls" in rlslab("--info", "defaults").out
    assert "--multirun" in rlslab("--hydra-help").out
    assert not list(Path().iterdir())


def test_a_preset_from_a_config_dir(rlslab, small):
    Path("mine/estimator").mkdir(parents=True)
    Path("mine/estimator/careful.yaml").write_text("defaults: [rls, _self_]\nform: qr\n")
    arguments = ("--config-dir", "mine", "estimator=careful", "tracking=none", "format=json")
    (run,) = rlslab(*arguments, *small, "+batch=monday").runs
    assert (run["estimator"], run["config"]["estimator"]["form"]) == ("rls", "qr")
    assert run["config"]["batch"] == "monday"


def test_help_fits_one_screen_and_list_has_a_line_for_each_choice(rlslab, monkeypatch):
    built_in = {
        kind: {
            name: plugin for name, plugin in registry.plugins(kind).items() if plugin.is_built_in()
        }
        for kind in ("estimator", "data", "metric")
    }
    monkeypatch.setattr(registry, "_plugins", built_in)
    studies = [path.stem for path in packaged("experiments").glob("*.yaml")]
    names = [*built_in["estimator"], *built_in["data"], *studies]
    usage, listed = rlslab("--help").out, rlslab("list").out
    assert len(usage.splitlines()) < 24
    assert max(map(len, (usage + listed).splitlines())) <= 80
    assert set(names) <= set(usage.split())
    rows = [line.split()[0] for line in listed.splitlines() if line.startswith(" ")]
    assert sorted(rows) == sorted(names)


def test_list_with_a_name_explains_every_key(rlslab):
    for kind in ("estimator", "data"):
        plugins = registry.plugins(kind)
        shown = rlslab("list", *plugins).out
        for plugin in plugins.values():
            for key, setting in plugin.declared().items():
                assert key in ("lam", "p0") or f"{kind}.{key}=" in shown
                assert setting.help in shown
    shown = rlslab("list", "keys").out
    config = yaml.safe_load(rlslab("--cfg", "job").out)
    assert all(f" {key}=" in shown for key in [*config, "tracking.uri", "hydra/launcher"])
    assert "least squares" in rlslab("list", "iv_bias").out


@pytest.mark.parametrize("command", ["identify", "predict", "stream", "report", "check", "ui"])
def test_a_command_has_its_own_help(rlslab, command):
    assert rlslab(command, "--help").out.startswith(f"usage: python -m rlslab {command} ")
