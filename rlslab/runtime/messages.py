"""What estimators say when something is wrong, in the library and in a run's summary alike."""

from collections.abc import Sequence

from rlslab import registry
from rlslab.settings import Plugin, SharedSetting
from rlslab.text import listed

_WINDUP_REMEDY = "Use the estimator auto or directional, or a lambda nearer to 1."

WINDUP_CAUSE = (
    "Covariance windup in {name} at step {step}: {lost} no longer determined. The regressors have "
    "stopped varying in some direction, or are missing, and the earlier rows in which they varied "
    "are being forgotten. Noise can now cause large errors in the estimate. "
)
WINDUP = WINDUP_CAUSE + _WINDUP_REMEDY


def loss_message(template: str, name: str, step: int, lost: Sequence[str]) -> str:
    """An estimator's `windup_message`, for the parameters that it has lost."""
    subject = (
        f"the parameter {lost[0]} is" if len(lost) == 1 else f"the parameters {listed(lost, 8)} are"
    )
    return template.format(name=name, step=step, lost=subject)


def divergence_message(name: str, step: int, wound_up: bool = False) -> str:
    if wound_up:
        cause = "covariance windup: the regressors stopped varying, so P grew until it overflowed. "
        cause += _WINDUP_REMEDY
    else:
        cause = (
            "values that are too large to square, a singular matrix, or covariance windup "
            "(forgetting while the regressors do not vary). Rescale the data, and check lambda, "
            "p0 and any instruments or step size."
        )
    return f"{name} diverged at step {step}. The likely cause is {cause}"


def uncompiled_message(estimator: Plugin, obstacle: str) -> str:
    return (
        f"{estimator.name or type(estimator).__name__} runs in Python, which is slow, because its "
        f"step cannot be compiled. See {obstacle}. Rewrite that line, or set "
        "compile_step = False on the class to run in Python without this message."
    )


def users_of(offer: str, other_than: str = "") -> str:
    """The estimators that accept weights, a noise covariance or instruments."""
    plugins = registry.plugins("estimator").items()
    users = (name for name, plugin in plugins if offer in getattr(plugin, "accepts", ()))
    return " or ".join(name for name in users if name != other_than)


def smoothing_refusal(name: str) -> str:
    plugins = registry.plugins("estimator").items()
    able = listed([key for key, plugin in plugins if getattr(plugin, "can_smooth", False)], 8)
    return f"{name} cannot smooth. Use an estimator that can ({able}), or leave out smooth."


def unshared_message(estimator: Plugin, name: str) -> str:
    """For a `SharedSetting` that this estimator does not have."""
    plugins, shared = registry.plugins("estimator").items(), SharedSetting.by_name[name]
    able = listed([key for key, plugin in plugins if getattr(plugin, name, None) is shared], 12)
    return (
        f"{estimator.name or type(estimator).__name__} has no setting '{name}'. Leave it out, or "
        f"use an estimator that has it: {able}."
    )


def times_refusal(estimator: Plugin) -> str:
    return (
        f"{estimator.name or type(estimator).__name__} counts rows, and cannot use their times. "
        "Leave them out, or set a length of time: estimator.half_life of rls, estimator.duration "
        "of window, or estimator.q_per of kalman."
    )


def refusal(name: str, offer: str) -> str:
    return f"{name} cannot use {offer}. Leave them out, or use {users_of(offer, name)}."
