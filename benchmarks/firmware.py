"""The exported C: its accuracy on measured logs and in long runs, and its cost on a Cortex-M4F."""

import ctypes
import shutil
import subprocess
import tempfile
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import signal

import rlslab
from benchmarks.identify import FOLDER, logs
from benchmarks.measure import table, verdict

STRICT = ["-Wall", "-Wextra", "-Wpedantic", "-Wconversion", "-Wshadow", "-Wdouble-promotion"]
STRICT += ["-Werror", "-O2"]
CORTEX = ["-mcpu=cortex-m4", "-mthumb", "-mfpu=fpv4-sp-d16", "-mfloat-abi=hard", "-ffreestanding"]
CORTEX += ["-std=c99", "-O2", "-ffp-contract=off", "-nostdlib"]
EMULATOR = ["qemu-system-arm", "-M", "mps2-an386", "-display", "none", "-monitor", "none"]
EMULATOR += ["-serial", "none", "-nic", "none", "-semihosting", "-icount", "shift=8"]
OK, FILLING, BAD_ROW, IDLE = range(4)
HERE = Path(__file__).parent / "c"


def build(*command: object, cwd: Path) -> str:
    done = subprocess.run(
        [*map(str, command)], cwd=cwd, capture_output=True, text=True, timeout=120
    )
    if done.returncode:
        raise RuntimeError(
            f"{command[0]} ended with {done.returncode}:\n{done.stdout}{done.stderr}"
        )
    return done.stdout + done.stderr


class Steps(NamedTuple):
    status: np.ndarray
    prediction: np.ndarray
    innovation: np.ndarray
    theta: np.ndarray


class Firmware:
    """An export under the name `model`, built for this computer and started from its fit."""

    def __init__(
        self, model: rlslab.Model, precision: str, flags: Sequence[str] = (), **options: Any
    ) -> None:
        self.dtype = np.float32 if precision == "single" else np.float64
        self._columns, self._n = list(model.structure.sources), len(model.estimator.theta)
        with tempfile.TemporaryDirectory() as scratch:
            folder, real = Path(scratch), "float" if precision == "single" else "double"
            self.export = model.to_c(folder, precision=precision, **options)
            compiler = ["gcc", "-std=c99", *STRICT, "-fPIC", "-I.", f"-DREAL={real}"]
            # Linking with -ffast-math would change how this whole process treats tiny numbers.
            build(*compiler, *flags, "-c", "model.c", cwd=folder)
            build(*compiler, "-shared", "model.o", HERE / "host.c", "-o", "m.so", "-lm", cwd=folder)
            self.library = ctypes.CDLL(str(folder / "m.so"))
        self.state = (ctypes.c_double * self.export.state_size)()
        self.library.model_init(self.state)

    def run(self, log: pd.DataFrame, learn: bool = True) -> Steps:
        with np.errstate(over="ignore"):
            rows = np.ascontiguousarray(log[[c for c in self._columns if c in log]], self.dtype)
        out = np.empty((len(rows), 3 + self._n), self.dtype)
        pointers = (ctypes.c_void_p(array.ctypes.data) for array in (rows, out))
        self.library.run(self.state, *pointers, len(rows), learn)
        status, prediction, innovation = out[:, :3].T.astype(float)
        return Steps(status.astype(int), prediction, innovation, out[:, 3:].astype(float))


def fitted(log: pd.DataFrame, estimator: Any, **terms: Any) -> rlslab.Model:
    with warnings.catch_warnings(action="ignore"):
        spec = rlslab.RunSpec(estimator, rlslab.from_frame(log, y="y", **terms))
        return rlslab.run(spec, quiet=True).model


def plant(rows: int, seed: int = 0) -> pd.DataFrame:
    """Of second order, with offsets, and with values that a float holds exactly."""
    rng = np.random.default_rng(seed)
    u = rng.standard_normal(rows)
    y = signal.lfilter([0, 1, 0.5], [1, -1.5, 0.7], u) + 0.3 * rng.standard_normal(rows)
    return pd.DataFrame({"y": y + 40, "u": u + 3}).astype(np.float32).astype(float)


def regressions() -> Iterator[tuple[str, pd.DataFrame, dict[str, Any]]]:
    for name, log in logs():
        yield name, log, {"u": [column for column in log if column != "y"], "na": 2, "nb": 2}
    for path in sorted(FOLDER.glob("drift/*.csv")):
        log = pd.read_csv(path)
        yield path.name, log, {"x": [column for column in log if column != "y"]}


def on_regression(log: pd.DataFrame, terms: dict[str, Any], lam: float) -> list[float]:
    """Fitted to the first half, on the second: double, single, and single with -ffast-math."""
    half, estimator = len(log) // 2, rlslab.RLS(lam=lam, p0=np.inf)
    model = fitted(log[:half], estimator.replace(windup_limit=100), **terms)
    builds = [("double", []), ("single", []), ("single", ["-ffast-math"])]
    paths = [Firmware(model, *own).run(log[half:]).theta for own in builds]
    trace = model.take(log[half:][list(model.structure.sources)].to_numpy(float), stderr=True)[0]
    return [float((abs(path - trace.theta) / trace.stderr).max()) for path in paths]


def after_many_rows(lam: float, flags: Sequence[str] = (), millions: int = 10) -> float:
    """The largest difference at the end of each million, in standard errors."""
    model = fitted(plant(2000), rlslab.RLS(lam=lam, p0=np.inf), u="u", na=2)
    firmware, worst = Firmware(model, "single", flags), 0.0
    for seed in range(millions):
        log = plant(1_000_000, seed + 1)
        theta = firmware.run(log).theta[-1]
        model.take(log.to_numpy(), every=len(log))
        worst = max(worst, (abs(theta - model.estimator.theta) / model.estimator.stderr).max())
    return worst


def on_cortex(model: rlslab.Model, log: pd.DataFrame) -> tuple[bool, int, int]:
    """Whether the self-test passes, the mean instructions in a step, and the bytes of flash."""
    with tempfile.TemporaryDirectory() as scratch:
        folder, rows = Path(scratch), log[list(model.structure.sources)].to_numpy()[:200]
        model.to_c(folder, check=log)
        (folder / "rows.h").write_text(",".join(f"{value:e}f" for value in rows.ravel()))
        build("arm-none-eabi-gcc", *CORTEX, *STRICT, "-c", "model.c", cwd=folder)
        sources = ["model.o", "model_selftest.c", HERE / "cortex.c", "-T", HERE / "cortex.ld"]
        build("arm-none-eabi-gcc", *CORTEX, "-I.", *sources, "-o", "test.elf", cwd=folder)
        passed, ticks = map(int, build(*EMULATOR, "-kernel", "test.elf", cwd=folder).split()[-2:])
        flash = int(build("arm-none-eabi-size", "model.o", cwd=folder).split()[6])
    # A tick of SysTick is 40 ns, and the emulator gives an instruction 256 ns.
    return bool(passed), round(ticks * 40 / 256 / len(rows)), flash


def cost(estimator: Any, n: int) -> tuple[bool, int, int]:
    log = plant(1200)
    return on_cortex(fitted(log[:1000], estimator, u="u", na=n // 2, nb=n // 2 - 1), log[1000:])


def accuracy() -> Iterator[list[str]]:
    found = {
        name: np.max([on_regression(log, terms, lam) for lam in (1, 0.999, 0.99)], axis=0)
        for name, log, terms in regressions()
    }
    titles = ("Double precision", "Single precision", "Single precision, `-ffast-math`")
    for i, (title, target) in enumerate(zip(titles, (1e-8, 0.02, 0.02), strict=True)):
        met = [own[i] for own in found.values() if own[i] <= target]
        groups = {f"{len(met)} measured regressions": max(met, default=0.0)}
        groups |= {name: own[i] for name, own in found.items() if not own[i] <= target}
        for name, worst in groups.items():
            yield [f"{title}, {name}", f"{worst:.1g}", verdict(worst, at_most=target)]
    for flags in ([], ["-ffast-math"]):
        worst = max(after_many_rows(lam, flags) for lam in (1, 0.9999))
        title = f"Single precision{', `-ffast-math`' if flags else ''}, ten million rows"
        yield [title, f"{worst:.1g}", verdict(worst, at_most=0.02)]


def identified() -> Iterator[list[str]]:
    for name, log in logs():
        model = rlslab.identify(log, "y", [c for c in log if c != "y"], progress=False)
        with tempfile.TemporaryDirectory() as folder:
            check = model.to_c(folder, check=log).check
        assert check
        found = (f"{one.theta:.1g}" for one in (check.double, check.rounded, check.single))
        yield [name, model.estimator.name, str(len(model.estimator.theta)), *found]


def costs() -> Iterator[list[str]]:
    for estimator in (rlslab.RLS(lam=0.99), rlslab.RPEM(lam=0.99)):
        for n, target in ((4, 650), (8, 1800)):
            _, instructions, flash = cost(estimator, n)
            met = verdict(instructions, at_most=target) if estimator.name == "rls" else ""
            yield [estimator.name, str(n), f"{instructions:,}", f"{flash:,}", met]


def main() -> None:
    with warnings.catch_warnings(action="ignore"):
        if FOLDER.is_dir():
            table("Exported `rls` against Python", ("", "Standard errors", "Target"), accuracy())
            header = ("Log", "Estimator", "n", "Double", "Rounded rows", "Single")
            table("The check of what `identify` finds", header, identified())
        if shutil.which("arm-none-eabi-gcc") and shutil.which(EMULATOR[0]):
            table("On a Cortex-M4F", ("", "n", "Instructions", "Flash", "Target"), costs())
