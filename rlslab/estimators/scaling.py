"""Settings that follow the size of the regressors, so that no result depends on their units.

That size is their energy: the mean of ‖x‖² over the rows, leaving out missing values.
"""

from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import numpy as np

from rlslab.errors import InputError
from rlslab.settings import AUTO, Plugin, ScaledSetting, not_given

P = TypeVar("P", bound=Plugin)

# p0 times the energy. This is the best prior for noise 40 dB below the output.
PRIOR_RATIO = 1e4
_ENERGIES = 1e-280, 1e280


def _rules(estimator: Plugin) -> dict[str, Callable[[float], float]]:
    declared = estimator.declared()
    rules = {key: item.rule for key, item in declared.items() if isinstance(item, ScaledSetting)}
    return rules | ({"p0": lambda energy: PRIOR_RATIO / energy} if "p0" in declared else {})


def left_open(estimator: Plugin) -> frozenset[str]:
    """The settings that were not given, and that follow the input of a delay line."""
    return frozenset(_rules(estimator)) & not_given(estimator)


def automatic(estimator: Plugin) -> frozenset[str]:
    """The settings that were given as `auto`, and follow any regressors."""
    scaled = (key for key, item in estimator.declared().items() if isinstance(item, ScaledSetting))
    return frozenset(key for key in scaled if estimator.settings[key] == AUTO)


def values_for(estimator: Plugin, names: frozenset[str], energy: float) -> dict[str, Any]:
    """Those settings at this energy. Silence says nothing of the units, and counts as 1."""
    if energy and not _ENERGIES[0] < energy < _ENERGIES[1]:
        raise InputError(
            f"The input is too {'small' if energy < 1 else 'large'} to square. Rescale it."
        )
    values = {key: rule(energy or 1.0) for key, rule in _rules(estimator).items() if key in names}
    if "p0" in values:
        try:
            estimator.replace(p0=values["p0"])
        except InputError:
            # Its own rules tie p0 to a range or to another setting, so the default stays.
            del values["p0"]
    return values


def energy_of(parts: Iterable[np.ndarray]) -> float:
    """For regressors on the last axis. It is 0 only if they are all 0 or missing."""
    total, count, has_signal = 0.0, 0.0, False
    for x in parts:
        sizes = abs(x[np.isfinite(x)])
        with np.errstate(over="ignore"):
            total, count = total + float((sizes**2).sum()), count + sizes.size / x.shape[-1]
        has_signal |= bool(sizes.any())
    return max(total / count, np.finfo(float).tiny) if has_signal else 0.0


def for_regressors(estimator: P, parts: Iterable[np.ndarray]) -> P:
    """With numbers for its `auto` settings. The `parts` are read only if it has any."""
    names = automatic(estimator)
    if not names:
        return estimator
    return estimator.replace(**values_for(estimator, names, energy_of(parts)))
