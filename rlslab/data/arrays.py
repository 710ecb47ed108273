"""`data=arrays`: regressors and outputs that are ready to use, blocks and complex ones too."""

import io
from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import numpy as np

from rlslab.data import file_settings
from rlslab.data.base import InMemory, Measured, Recording, content_hash
from rlslab.errors import InputError, suggest
from rlslab.inputs.frames import are_positions
from rlslab.inputs.rows import numbered_names, to_numbers
from rlslab.inputs.samples import Samples
from rlslab.registry import register
from rlslab.settings import number

_SAMPLES = ("x", "y", "theta", "instruments", "weights", "noise_cov")


@register("arrays")
class Arrays(Measured, InMemory):
    """Arrays of regressors x and outputs y from a NumPy .npz file."""

    file_suffix = ".npz"

    path = file_settings.file_path(
        "an .npz file with x and y, and any of " + ", ".join(_SAMPLES[2:])
    )
    holdout = number(0.0, "the share of rows at the end that is only scored", at_least=0, below=1)

    _given: dict[str, np.ndarray] | None = None

    @classmethod
    def example_settings(cls, folder: Path) -> dict[str, Any]:
        x, y = np.split(np.random.default_rng(0).standard_normal((120, 3)), [2], axis=1)
        np.savez(folder / "example.npz", x=x, y=y[:, 0])
        return {"path": str(folder / "example.npz")}

    def replace(self, **changes: Any) -> Self:
        changed = super().replace(**changes)
        changed._given = None if changed.path else self._given
        return changed

    def files(self) -> list[Path]:
        return [] if self.path is None else [Path(self.path).expanduser()]

    def fingerprint(self) -> dict[str, str]:
        return {} if self._given is None else {"arrays": self._digest}

    def as_files(self, variants: Sequence[Self]) -> dict[str, list[bytes | str]]:
        content, arrays = io.BytesIO(), dict[str, Any](self._given or {})
        np.savez(content, **arrays)
        return {"path": [content.getvalue()]}

    def load(self) -> Recording:
        arrays = self._given or self._read()
        given: dict[str, Any] = {name: arrays[name] for name in _SAMPLES if name in arrays}
        rows = Samples(**given).rows()
        component = slice(None) if rows.is_block else 0
        given.update(x=rows.x[0, :, component], y=rows.y[0, :, component])
        steps, n = rows.steps, rows.shape.n
        theta = given.get("theta", np.zeros(n))
        if theta.shape not in {(n,), (steps, n)} or not np.isfinite(theta).all():
            raise InputError(
                f"theta has the shape {theta.shape}. Give finite true parameters, as ({n},) or "
                f"({steps}, {n})."
            )
        names = tuple(map(str, arrays["names"])) if "names" in arrays else numbered_names(n)
        held_out = round(self.holdout * steps)
        reading = f"{steps} rows of {n} regressors" + (
            f" ({held_out} held out)" if held_out else ""
        )
        return Recording(Samples(**given), names, "y", reading, holdout=held_out)

    @cached_property
    def _digest(self) -> str:
        return content_hash((self._given or {}).items())

    def _read(self) -> dict[str, np.ndarray]:
        if self.path is None:
            raise InputError("data.path is not set. Name an .npz file that holds x and y.")
        try:
            with np.load(self.files()[0], allow_pickle=False) as file:
                arrays = dict(file)
        except Exception as error:
            # zipfile and NumPy raise a dozen kinds of error for damaged bytes.
            cause = getattr(error, "strerror", None) or "it is no .npz file of numbers"
            raise InputError(f"'{self.path}' cannot be read ({cause}). Check data.path.") from None
        if name := min(arrays.keys() - {*_SAMPLES, "names"}, default=""):
            raise InputError(f"'{self.path}' has the array '{name}'. {suggest(name, _SAMPLES)}")
        if name := min({"x", "y"} - arrays.keys(), default=""):
            raise InputError(f"'{self.path}' has no array '{name}'. Save both x and y in it.")
        return {k: v if k == "names" else to_numbers(v, k) for k, v in arrays.items()}


def from_arrays(
    X: Any,
    y: Any,
    *,
    weights: Any = None,
    noise_cov: Any = None,
    instruments: Any = None,
    theta: Any = None,
    holdout: float = 0.0,
) -> Arrays:
    """Regressors and outputs as measured data for `compare` and `RunSpec`. They are copied.

    Parameters
    ----------
    X : array or DataFrame
        (T, n), or (T, m, n) for blocks. No constant is added. Column names name the parameters.
    y : array or Series
        (T,), or (T, m) for blocks. NaN means missing.
    weights, noise_cov, instruments : array, optional
        As for `Estimator.run`. Each goes to the estimators that can use it.
    theta : array, optional
        The true parameters, (n,) or (T, n). Runs are then ranked by their distance from them.
    holdout : float
        The share of rows at the end that is only scored.
    """
    samples = Samples(X, y, theta, instruments, weights, noise_cov)
    plain, names = samples.as_arrays({}), samples.columns().get("x")
    given = {name: getattr(plain, name) for name in _SAMPLES}
    given["names"] = None if names is None or are_positions(names) else names
    data = Arrays(holdout=holdout)
    data._given = {name: np.array(value) for name, value in given.items() if value is not None}
    data.load()
    return data
