"""A model's C in one precision: the fields of its state, and all else that the templates need."""

import functools
import math
import re
import textwrap
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import jinja2
import numpy as np

from rlslab.codegen.c_text import Expressions, Precision, Words, bare, comment
from rlslab.codegen.learning import Learning, Start
from rlslab.codegen.regressors import Regressors
from rlslab.codegen.scaling import Scaling
from rlslab.expressions import Call, Name
from rlslab.kernels.factor import COST
from rlslab.kernels.recursions import limited, rpem
from rlslab.models.model import Model
from rlslab.models.structure import Structure
from rlslab.numerics.filters import NoiseModel, monic, stabilised
from rlslab.runtime.estimates import Derived

WIDTH = 100


@dataclass(frozen=True)
class Field:
    name: str
    kind: str
    """"real", "sum" for a compensated number, or "count"."""
    remark: str
    fitted: Any
    fresh: Any = 0


class Program:
    def __init__(
        self, model: Model, structure: Structure, learning: Learning, name: str, c: Precision
    ) -> None:
        """`structure` is the model's, without any instruments."""
        self.model, self.structure, self.learning, self.name = model, structure, learning, name
        self.c, self.expressions = c, Expressions(c)
        self.scaling = Scaling.of(model, structure, learning)
        self.noise = noise_of(model, learning)
        self.columns = self._constants("COLUMN", structure.sources)
        self.parameters = self._constants("THETA", model.estimator.names)
        codes = (code for code in model.missing if not isinstance(code, str))
        self.codes = [code for code in codes if abs(code) <= float(np.finfo(c.dtype).max)]
        self.readings = {name: self._reading(name) for name in self.columns}
        self.regressors = Regressors(model, self.scaling, self.expressions, self.readings)
        self.derived = self._derived()
        # The C forgets after the drift: P/λ + Q is (P + λQ)/λ.
        share = math.sqrt(learning.lam / self.scaling.variance)
        self.drift = share * learning.drift @ self.scaling.basis
        self.waits = bool(structure.lags and (learning.forgets or len(self.drift)))
        self.fields = [*self._learned(), *self._simulated(), *self._remembered()]
        self.fields.sort(key=lambda field: field.kind == "count")

    def render(self, template: str, **more: Any) -> str:
        prefix = self.name.upper()
        context = {**vars(self), "program": self, "NAME": prefix, "real": self.c.real}
        context |= {"n": self.c.number, "rpem": rpem, "limited": limited, "inf": math.inf}
        text = _templates().get_template(f"{template}.j2").render(context | more)
        lines = re.sub(r"\n{3,}", "\n\n", text).strip().split("\n")
        return "".join(f"{part}\n" for line in lines for part in _folded(line))

    @property
    def state_size(self) -> int:
        """In bytes."""
        width = np.dtype(self.c.dtype).itemsize
        sizes = {"real": width, "sum": 2 * width, "count": 4}
        size = sum(sizes[field.kind] * np.size(field.fitted) for field in self.fields)
        return -(-size // width) * width

    @property
    def anchor(self) -> np.ndarray | None:
        """The fitted θ as the C holds it, if a parameter of Python's is a sum of several."""
        matrix, shift = self.scaling.back
        if self.learning.recursion and (shift.any() or np.count_nonzero(matrix) > len(matrix)):
            return self.scaling.theta(self.learning.fitted.theta).astype(self.c.dtype)
        return None

    @property
    def theta_lines(self) -> dict[str, str]:
        """Each of Python's parameters, from those of the C or from their moves off the anchor."""
        names = list(self.parameters)
        if not self.learning.recursion:
            return dict(zip(names, map(self.c.number, self.model.estimator.theta), strict=True))
        lines, anchor = {}, self.anchor
        for i, row, shift in zip(self.learning.order, *self.scaling.back, strict=True):
            if shift or np.count_nonzero(row) > 1:
                moves = ((weight, f"moved[{j}]") for j, weight in enumerate(row))
                lines[i] = self.c.sum([(row @ anchor + shift, ""), *moves])
            else:
                lines[i] = self.c.sum((w, f"s->theta[{j}].value") for j, w in enumerate(row))
        return {name: lines[i] for i, name in enumerate(names)}

    @property
    def is_undetermined(self) -> bool:
        """The fitted rows left some parameters free, so later ones may well do the same."""
        factor = self.learning.fitted.factor
        return factor is not None and bool(np.isinf(factor.v).any())

    @property
    def spelled_codes(self) -> list[str]:
        return [self.c.number(code) for code in self.codes]

    @property
    def variance(self) -> str | None:
        """A row's, if that depends on the row."""
        scale, column, power = self.learning.noise(self.structure)
        if column is None or not self.learning.has_factor:
            return None
        share = self.c.number(scale / self.scaling.variance)
        return f"{share} {'*' if power > 0 else '/'} {self.readings[column]}"

    def initialiser(self, kind: str, values: Any) -> str:
        if np.ndim(values):
            return f"{{{', '.join(self.initialiser(kind, value) for value in values)}}}"
        if kind == "count":
            return str(int(values))
        if kind == "sum":
            lost = values - float(self.c.dtype(values)) if abs(values) < 1e38 else 0.0
            return f"{{{self.c.number(values)},\0{self.c.number(lost)}}}"
        return self.c.number(0 if self.gaps_in(values) else values)

    def _constants(self, kind: str, names: Any) -> dict[str, str]:
        words = Words()
        return {name: f"{self.name}_{kind}_{words.new(name)}".upper() for name in names}

    def _reading(self, name: str) -> str:
        cell = f"row[{self.columns[name]}]"
        has_codes = self.codes and name not in self.structure.entries.text_levels
        return self.expressions.call("reading", cell) if has_codes else cell

    def _derived(self) -> dict[str, tuple[str, str]]:
        """By its constant: each quantity's definition, and its C."""
        if not (options := self.model.derive_options):
            return {}

        def named(node: Name | Call) -> str:
            assert isinstance(node, Name)
            constant = self.parameters.get(node.name)
            return f"theta[{constant}]" if constant else self.c.number(options["dt"])

        derived = Derived(options["derive"], list(self.parameters))
        constants = self._constants("DERIVED", derived.names)
        values = (self.expressions.of(one.tree, named) for one in derived.expressions)
        return {
            constants[name]: (f"{name} = {one.text}", self.expressions.call("finite_or_missing", c))
            for name, one, c in zip(derived.names, derived.expressions, values, strict=True)
        }

    def _learned(self) -> Iterator[Field]:
        learning = self.learning
        fitted = self._scaled(learning.fitted)
        if not learning.recursion:
            yield Field("theta", "real", "for the scaled regressors", fitted["theta"])
            return
        fresh = self._scaled(learning.fresh())
        remarks = {
            "theta": ("sum", "for the scaled regressors"),
            "v": ("sum", "the inverse of P is R' diag(1/v) R"),
            "r": ("sum", "R above its unit diagonal, row by row"),
            "ceiling": ("real", "how far forgetting may raise each v"),
            "fall": ("real", "the share of its ceiling that one row leaves at least"),
        }
        for name in (name for name in remarks if len(fitted.get(name, ()))):
            yield Field(name, *remarks[name], fitted[name], fresh[name])
        if self.waits:
            remark = "rows before time begins, in a fresh state"
            yield Field("waiting", "count", remark, 0, self.structure.lags)

    def _scaled(self, start: Start) -> dict[str, np.ndarray]:
        scaling, c, n = self.scaling, self.c, len(start.theta)
        found = {"theta": scaling.theta(start.theta)}
        if start.factor is None or start.ceilings is None:
            return found
        R, v = scaling.factor(start.factor)
        unknown = float(c.dtype(c.unknown))
        found["v"] = np.where(np.isinf(v), unknown, np.minimum(v, c.largest_variance / 100))
        found["r"] = R[np.triu_indices(n, 1)]
        if self.learning.forgets:
            most = np.where(np.isinf(v), 100 * c.unknown, c.largest_variance)
            found["ceiling"] = np.minimum(scaling.variances(start.ceilings), most)
        if self.learning.limit < math.inf:
            found["fall"] = np.broadcast_to(start.falls, n)
        return found

    def _simulated(self) -> Iterator[Field]:
        if self.learning.recursion != "output_error":
            return
        state, order, scaling = self.learning.state, self.learning.order, self.scaling
        poles, is_starting = self.structure.na, state["start_rows"] > 0
        own = np.append(-state.get("outputs", np.empty(0)), state["inputs"][poles:])
        if poles:
            remark = "the regressors, with the model's own past outputs"
            yield Field("own", "real", remark, scaling.regressors(own[order]), 0 * own)
            gap = min(state["gap_rows"], rpem.BRIDGED_ROWS + 1)
            yield Field("gap", "count", "rows since the inputs were last complete", gap)
            past = scaling.regressors(state["past_filtered"][:, order])
            yield Field("gradients", "real", "those of the last rows", past, 0 * past)
        square = state["factor"][COST, 0] if is_starting else state["usual_square"]
        square = square / scaling.output.spread**2
        yield Field("usual_square", "real", "of the simulation's error", square)
        yield Field("rows", "real", "the sum of the rows' weights", state["count"])
        yield Field("extra", "real", "forgetting of the start", state["extra_forgetting"])
        remark, rows = "rows of least squares still to come", rpem.START_ROWS * len(order)
        yield Field("start_rows", "count", remark, state["start_rows"], rows)

    def _remembered(self) -> Iterator[Field]:
        lags, gaps = self.structure.lags, 0
        for one in self.regressors.series:
            if one.depth:
                remark = f"{one.text}, the newest first"
                yield Field(f"{one.word}_past", "real", remark, one.past, np.zeros(one.depth))
                gaps += len(self.gaps_in(one.past))
            if one.total is not None:
                yield Field(f"{one.word}_total", "sum", f"the sum of {one.text}", one.total)
        for name, order in (("noises", len(self.noise.d)), ("surprises", len(self.noise.c))):
            if order:
                remark = "the past of the noise model, the newest first"
                yield Field(name, "real", remark, np.zeros(order), np.zeros(order))
        if lags:
            yield Field("filling", "count", "rows until the lags are complete", lags * bool(gaps))

    def gaps_in(self, values: np.ndarray) -> list[int]:
        """The places that hold no number. A constant cannot say so."""
        return np.flatnonzero(~(abs(values) <= float(np.finfo(self.c.dtype).max))).tolist()


def noise_of(model: Model, learning: Learning) -> NoiseModel:
    """That of the errors which the C has: its simulation's if it runs one, else its equation's."""
    predictor = model.predictor
    noise, c = predictor.noise, stabilised(predictor.noise.c)
    if noise.is_on_output and learning.recursion != "output_error":
        c = np.convolve(monic(stabilised(predictor.a)), monic(c))[1:]
    return NoiseModel(c, noise.d)


def _folded(line: str) -> list[str]:
    """A long statement or comment on several lines. A NUL is a space that never breaks."""
    indent = line[: len(line) - len(line.lstrip())]
    code, opens, remark = line.partition(" /* ")
    if len(line) > WIDTH and opens and code.strip():
        return [*_folded(f"{indent}/* {remark}"), *_folded(code.rstrip())]
    if len(line) > WIDTH and not line.startswith("#"):
        is_comment = line.lstrip().startswith(("/*", "* "))
        further = (
            f"{indent}{' ' * line.lstrip().startswith('/')}* " if is_comment else indent + "    "
        )
        line = re.sub(r" (\*/$)" if is_comment else r" ([*/] )", "\0\\1", line)
        if not is_comment:
            # An operator stays with both its operands, and a pointer with its type.
            line = re.sub(r"(?<=\w) (?=\*\w)", "\0", re.sub("(\0[*/]) ", "\\1\0", line))
        options: Any = {"break_long_words": False, "break_on_hyphens": False}
        line = textwrap.fill(line, WIDTH, subsequent_indent=further, **options)
    return line.replace("\0", " ").split("\n")


@functools.cache
def _templates() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__),
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
    )
    environment.filters |= {"comment": comment, "bare": bare, "shape": np.shape, "zip": zip}
    return environment
