"""The files, the check and its verdict, what is refused, and the command."""

import json
import subprocess

import numpy as np
import pandas as pd
import pytest

import rlslab
from benchmarks.firmware import STRICT, build, fitted, plant
from rlslab import RLS, RPEM, WRLS, InputError, Kalman
from rlslab.cli.main import main

pytestmark = pytest.mark.filterwarnings("error::rlslab.ResultWarning")


@pytest.fixture(scope="module")
def model():
    return fitted(plant(1000), RLS(lam=0.99), u="u", na=2, nb=2)


def passes_selftest(folder, name="model"):
    files = [f"{name}.c", f"{name}_selftest.c", f"-D{name.upper()}_SELFTEST_MAIN"]
    build("gcc", "-std=c99", *STRICT, *files, "-o", "selftest", "-lm", cwd=folder)
    return subprocess.run(folder / "selftest").returncode == 0


def test_the_check_and_the_selftest(model, tmp_path, gcc):
    before = model.estimator.theta
    found = model.to_c(tmp_path, "motor", check=[plant(500, 1), plant(500, 2)])
    assert [file.name for file in found.files] == ["motor.h", "motor.c", "motor_selftest.c"]
    assert found.passed and found.verdict.startswith("Single precision is enough: on 1,000 rows")
    assert max(found.check.double) < 1e-8 and found.check.rounded == (0, 0)
    assert 1e-8 < found.check.single.theta < 1e-3
    assert (
        f"{found.state_size} bytes" in repr(found) and model.equation in found.files[1].read_text()
    )
    np.testing.assert_array_equal(model.estimator.theta, before)
    assert passes_selftest(tmp_path, "motor")
    source = found.files[1].read_text()
    found.files[1].write_text(source.replace("#define GROWTH 0.0101", "#define GROWTH 0.0201"))
    assert not passes_selftest(tmp_path, "motor")


@pytest.mark.parametrize(
    "estimator",
    [RLS(lam=0.98, form=form, p0=p0) for form, p0 in (("ud", 1e4), ("qr", np.inf))]
    + [WRLS(lam=0.98), RPEM(lam=0.98), "nlms", "robust"],
    ids=repr,
)
def test_the_check_holds_on_a_log_with_an_idle_stretch(estimator, tmp_path, gcc):
    log = plant(1000)
    idle = pd.concat([log[:300], log.iloc[[299] * 2000], log[300:]], ignore_index=True)
    model = fitted(log, estimator, u="u", na=2, nb=2)
    check = model.to_c(tmp_path, precision="double", check=idle).check
    assert check.double.share_of(1e-8) < 1 and check.double.innovation < 1e-8
    assert check.passes("single")
    assert passes_selftest(tmp_path)


@pytest.mark.parametrize("estimator", [RLS(p0=np.inf), "auto"], ids=repr)
def test_an_offset_that_takes_up_the_digits_is_named(estimator, tmp_path, gcc):
    log = plant(1000).add([0, 3e6])
    model = fitted(log, estimator, u="u", na=2, nb=2)
    with pytest.warns(rlslab.ResultWarning, match="not enough.*'u' varies by only 0.98.*subtract"):
        assert model.to_c(tmp_path, check=log).passed is False
    double = model.to_c(tmp_path, precision="double", check=log)
    assert double.passed and "keep precision=double" in double.verdict
    moved = log - [0, 3e6]
    assert fitted(moved, estimator, u="u", na=2, nb=2).to_c(tmp_path, check=moved).passed


def test_other_reasons_why_a_precision_is_not_enough(tmp_path, gcc):
    x, noise = np.random.default_rng(0).standard_normal((2, 500))
    quiet = pd.DataFrame({"y": 2 * x + 1e-7 * noise, "x": x})
    with pytest.warns(rlslab.ResultWarning, match="rounding the rows.*precision=double"):
        fitted(quiet, RLS(p0=np.inf), x="x").to_c(tmp_path, check=quiet)
    exact = quiet.assign(y=2 * x)
    assert fitted(exact, RLS(p0=np.inf), x="x").to_c(tmp_path, check=exact).passed
    huge = pd.DataFrame({"y": x + noise, "x": 1e45 * x})
    model = fitted(huge, RLS(p0=np.inf), x="x")
    found = model.to_c(tmp_path, precision="double", check=huge)
    assert found.passed and "not enough" in found.verdict
    with pytest.raises(InputError, match=r"float cannot hold.*precision=double"):
        model.to_c(tmp_path)


@pytest.mark.parametrize("variables", [{"PATH": "", "CC": ""}, {"CC": "false"}, {"CC": "/no/cc"}])
def test_without_a_compiler_the_files_are_unchecked(variables, model, tmp_path, monkeypatch):
    for key, value in variables.items():
        monkeypatch.setenv(key, value)
    with pytest.warns(rlslab.ResultWarning, match="unchecked"):
        found = model.to_c(tmp_path, check=plant(300))
    assert found.passed is None and len(found.files) == 3


def test_names_stay_text(tmp_path, gcc):
    names = [
        "*/ evil /*",
        "a??/",
        "a\\",
        "int",
        "INT",
        "a b",
        "a-b",
        "°",
        "温度",
        "7",
        "x\u202e//",
        "N",
    ]
    rng = np.random.default_rng(0)
    log = pd.DataFrame(rng.standard_normal((200, 13)), columns=["y", *names])
    log["kind"] = rng.choice(["*/\\\n#error", '"??/'], 200)
    model = fitted(log, RLS(), u=names[:6], x=[*names[6:], "C(kind)"])
    model.derive = {"*/\n#error": "const", "for": "2*const"}
    assert model.to_c(tmp_path, "int", check=log).passed
    assert passes_selftest(tmp_path, "int")
    for name in ("../up", "a b", "7up", "motör", "a\n", "math", "", 7):
        with pytest.raises(InputError, match="must be a name for C"):
            model.to_c(tmp_path, name)


@pytest.mark.parametrize("file", ["model.h", "model.c", "model_selftest.c"])
def test_only_its_own_unchanged_files_are_replaced(file, model, tmp_path, gcc):
    (tmp_path / file).write_text("/* mine */")
    with pytest.raises(InputError, match=f"{file}' exists, and rlslab did not write it"):
        model.to_c(tmp_path, check=plant(100))
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [(file, "/* mine */")]


def test_an_earlier_export_is_replaced_whole(model, tmp_path, gcc):
    header = model.to_c(tmp_path, check=plant(100)).files[0]
    header.write_bytes(header.read_bytes().replace(b"\n", b"\r\n"))
    found = model.to_c(tmp_path, precision="double")
    assert {*tmp_path.iterdir()} == {*found.files} and "unchecked" in found.verdict
    header.write_text(header.read_text() + "/* mine */")
    with pytest.raises(InputError, match="did not write it as it is now"):
        model.to_c(tmp_path)
    with pytest.raises(InputError, match="Cannot write"):
        model.to_c(header)


@pytest.mark.parametrize(
    ("estimator", "options", "message"),
    [
        (RLS(bounds={"b1": (0, 2)}, p0=np.inf), {}, "cannot honour bounds.*learn=false"),
        (RLS(half_life=50, p0=np.inf), {}, "cannot honour half_life.*lam"),
        (Kalman(q=1e-6, q_per=2), {}, "cannot honour q_per"),
        (RLS(), {"windup_limit": 50}, "forgets nothing"),
        (RLS(lam=0.99, windup_limit=20), {"windup_limit": 50}, "fitted with windup_limit=20"),
        (RLS(lam=0.99), {"windup_limit": 1}, "above 1"),
        (RLS(), {"precision": "half"}, "precision"),
        (RLS(), {"check": plant(9)[:1]}, "No row of DataFrame can check"),
        (RLS(), {"check": plant(9)[["y"]]}, "'u'"),
    ],
)
def test_what_cannot_be_honoured_is_refused(estimator, options, message, tmp_path):
    model = fitted(plant(200), estimator, u="u", na=2, nb=2)
    with pytest.raises(InputError, match=message):
        model.to_c(tmp_path, **options)
    assert not [*tmp_path.iterdir()]
    assert not model.to_c(tmp_path, learn=False).learns


def test_complex_and_unfitted_models_are_refused(model, tmp_path):
    with pytest.raises(InputError, match="complex"):
        fitted(plant(50) * 1j, "ls", x="u").to_c(tmp_path)
    with pytest.raises(InputError, match="too few rows"):
        rlslab.Model(RLS(), model.structure).to_c(tmp_path)


def test_the_command(model, tmp_path, monkeypatch, capsys, gcc):
    monkeypatch.chdir(tmp_path)
    model.save("My motor.model")
    plant(300).to_csv("log.csv", sep=";", index=False)
    (plant(300) + 1e7).to_csv("offset.csv", index=False)
    command = ["codegen", "model=My motor.model"]
    assert main([*command, "data.path=log.csv", "derive.gain=(b1+b2)/(1+a1+a2)"]) == 0
    printed = capsys.readouterr().out
    assert "Single precision is enough" in printed and "windup limit of 100" in printed
    assert "my_motor_derived" in (tmp_path / "outputs/firmware/my_motor.h").read_text()
    options = ["name=m", "folder=c", "format=json", "windup_limit=inf"]
    assert main([*command, "data.path=offset.csv", *options]) == 1
    line = json.loads(capsys.readouterr().out)
    assert line["files"][1] == "c/m.c" and line["replays"]["single"]["theta"] > 0.02
    for arguments, message in (
        (["codegen"], "Name one model"),
        ([*command, "lambda=0.9"], "Leave out lambda"),
        ([*command, "precision=half"], "precision"),
    ):
        assert main(arguments) == 1 and message in capsys.readouterr().err
    assert main(["codegen", "--help"]) == 0 and "windup_limit" in capsys.readouterr().out
