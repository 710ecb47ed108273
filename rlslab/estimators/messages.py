"""What estimators say when something is wrong, in the library and in a run's summary alike."""

from rlslab import registry

_WINDUP_REMEDY = "Use directional, resetting or auto, or a lambda nearer to 1."


def windup_message(name: str, step: int) -> str:
    return (
        f"Covariance windup in {name} at step {step}: the regressors have stopped exciting some "
        "direction, so forgetting has blown P up and noise can throw the estimate far off. "
        + _WINDUP_REMEDY
    )


def divergence_message(name: str, step: int, wound_up: bool) -> str:
    if wound_up:
        cause = "covariance windup: P overflowed while the regressors did not excite it. "
        cause += _WINDUP_REMEDY
    else:
        cause = (
            "values too large to square, a singular step, or windup under forgetting. Rescale the "
            "data, and check lambda, p0 and any instruments or step size."
        )
    return f"{name} diverged at step {step}. The likely cause is {cause}"


def users_of(offer: str) -> str:
    """The estimators that accept weights, a noise covariance or instruments."""
    plugins = registry.plugins("estimator").items()
    return " or ".join(name for name, plugin in plugins if offer in getattr(plugin, "accepts", ()))


def refusal(name: str, offer: str) -> str:
    return f"{name} cannot use {offer}. Leave them out, or use {users_of(offer)}."
