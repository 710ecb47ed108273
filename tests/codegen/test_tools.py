"""Exports under the tools of firmware, and the measured targets."""

import numpy as np
import pytest

from benchmarks import firmware
from benchmarks.firmware import STRICT, build, fitted
from rlslab import NLMS, RLS, RPEM, Kalman

pytestmark = pytest.mark.filterwarnings("ignore")

TERMS = ["C(gear)", "cumsum(u - 0.5)", "sqrt(b)*sign(a + 20)", "(b > 2)/lag(b, 2)", "abs(u)^2"]
MODELS = {
    "rls": (RLS(lam=0.99), {"u": "u", "na": 2, "x": TERMS, "missing": [-200, -999]}),
    "kalman": (Kalman(q=1e-6), {"x": ["a", "b"], "noise_var": "variance"}),
    "nlms": (NLMS(), {"u": "u", "nb": 3, "demean": True}),
    "rpem": (RPEM(lam=0.999), {"u": "u", "na": 2, "nb": 2}),
    "els": ("els", {"u": "u", "na": 1}),
}
PROGRAM = """
#include "rls.h"
#include "rpem.h"
#include "rls.h"
extern "C" {{ {declarations} }}
int main() {{
    rls_state one, copy;
    rpem_state other;
    const float garbage[RLS_COLUMNS] = {{1e38f, -1e38f, 0.0f, -200.0f}};
    rls_init_fresh(&one);
    rpem_init(&other);
    copy = one;
    return !({calls} && rls_step(&copy, garbage, true, nullptr) == RLS_BAD_ROW);
}}
"""


@pytest.fixture(scope="module")
def folder(log, tmp_path_factory, needs):
    needs("gcc")
    folder = tmp_path_factory.mktemp("exports")
    for name, (estimator, terms) in MODELS.items():
        model = fitted(log[:600], estimator, **terms)
        model.derive = {"half": "const/2"} if name == "rls" else None
        precision = "double" if name == "rpem" else "single"
        assert model.to_c(folder, name, precision, check=log).passed
    return folder


def test_exports_link_into_one_cpp_program_and_pass_the_sanitizers(folder, needs):
    needs("g++")
    sanitizers = ["-fsanitize=address,undefined", "-fno-sanitize-recover=all"]
    build("gcc", "-std=c99", *STRICT, "-O1", *sanitizers, "-c", *folder.glob("*.c"), cwd=folder)
    declarations = " ".join(f"bool {name}_selftest(void);" for name in MODELS)
    calls = " && ".join(f"{name}_selftest()" for name in MODELS)
    (folder / "main.cpp").write_text(PROGRAM.format(declarations=declarations, calls=calls))
    build("g++", *STRICT, *sanitizers, "main.cpp", *folder.glob("*.o"), "-o", "all", cwd=folder)
    build("env", "ASAN_OPTIONS=detect_leaks=0", "./all", cwd=folder)


@pytest.mark.parametrize("name", MODELS)
def test_it_has_no_variables_and_calls_only_the_mathematical_library(name, folder):
    build("gcc", "-std=c99", "-O2", "-ffreestanding", "-c", f"{name}.c", "-o", "one", cwd=folder)
    symbols = [line.split()[-2:] for line in build("nm", "one", cwd=folder).splitlines()]
    assert {kind for kind, _ in symbols} <= set("TtrU")
    assert {word for kind, word in symbols if kind == "U"} <= {"sqrtf", "__stack_chk_fail"}
    assert all(word.startswith(f"{name}_") for kind, word in symbols if kind == "T")


@pytest.mark.parametrize("name", MODELS)
def test_misra(name, folder, needs):
    needs("cppcheck")
    options = ["--std=c99", "--platform=unix32", "--enable=warning,style,portability", "--quiet"]
    build("cppcheck", *options, "--addon=misra", "--error-exitcode=1", f"{name}.c", cwd=folder)


@pytest.mark.parametrize(
    ("kind", "n", "most"), [(RLS, 4, 650), (RLS, 8, 1800), (RPEM, 4, 1100), (Kalman, 4, 650)]
)
def test_on_an_emulated_cortex(kind, n, most, needs):
    needs("gcc", "arm-none-eabi-gcc", "qemu-system-arm")
    has_passed, instructions, _ = firmware.cost(kind(lam=0.99), n)
    assert has_passed and most / 2 < instructions <= most


def test_small_changes_still_add_up_after_millions_of_rows(gcc):
    assert firmware.after_many_rows(1.0, ["-ffast-math"], millions=3) < 0.02


def test_on_measured_regressions(shared_data, gcc):
    chosen = ("cell.csv", "lamp.csv", "tanks.csv", "load.csv")
    logs = (one[1:] for one in firmware.regressions() if one[0] in chosen)
    found = np.array([firmware.on_regression(*one, 0.99) for one in logs])
    assert len(found) == 4 and (found < [1e-8, 0.02, 0.02]).all()


def test_a_constant_keeps_its_digits_beside_large_terms(shared_data, gcc):
    """This position is predicted to a millionth of its range."""
    _, log, terms = next(one for one in firmware.regressions() if one[0] == "positioner.csv")
    assert max(firmware.on_regression(log, terms, 1.0)) < 0.02
