"""A fitted model as an equation in the names of its columns."""

import math

import numpy as np

from rlslab.models.structure import Lag, Structure

MOST_TERMS = 24


def equation(structure: Structure, theta: np.ndarray) -> str:
    """With the digits that it takes for the written model to have the same gain."""
    weights = np.concatenate([-theta[: structure.na], theta[structure.na : structure.size]])
    slack = abs(1 - weights[: structure.na].sum())
    digits = 4 + round(-math.log10(min(max(slack, 1e-8), 1.0))) if math.isfinite(slack) else 4
    terms = [
        f"{_signed(weight, digits)} {term}".rstrip()
        for weight, term in zip(weights.tolist(), structure.terms, strict=True)
    ]
    if len(terms) > MOST_TERMS:
        terms[MOST_TERMS - 4 :] = [f"+ {len(terms) - MOST_TERMS + 4} more terms"]
    right = " ".join(terms)
    right = right[2:] if right[0] == "+" else f"-{right[2:]}"
    left = Lag(structure.y, 0) if structure.arx else structure.y
    used = (structure.y, *structure.u, *structure.x)
    offsets = [f"{name} from {v:.6g}" for name in used if (v := structure.offsets.get(name))]
    return f"{left} = {right}" + (f", measuring {', '.join(offsets)}" if offsets else "")


def _signed(value: complex, digits: int) -> str:
    if value.imag:
        return f"+ ({value:.{digits}g})"
    return f"{'-' if value.real < 0 else '+'} {abs(value):.{digits}g}"
