"""`key=value` arguments: Hydra's grammar, with the quotes added where the meaning is plain."""

import re
import shlex
from dataclasses import dataclass
from itertools import islice
from typing import Any

from hydra.core.config_loader import ConfigLoader
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override, Transformer
from hydra.errors import HydraException

from rlslab.errors import InputError
from rlslab.settings import Setting

MAX_RUNS = 100_000
ALIASES = {
    "estimator.lam": "lambda",
    "estimator.lambda": "lambda",
    "estimator.p0": "p0",
    "estimator.name": "estimator",
    "data.name": "data",
    "tracking.name": "tracking",
}


@dataclass(frozen=True)
class Typed:
    """A value as it was typed. Only its setting knows whether `1.50` or `[red]` is a name."""

    parsed: Any
    """As Hydra reads it."""
    words: Any
    """The same lists, with every item left as text."""
    text: str

    def suited_to(self, setting: Setting[Any]) -> Any:
        try:
            takes_list = isinstance(setting.parse("any name"), list)
        except (ValueError, TypeError):
            return self.parsed
        if self.parsed is None or isinstance(setting.default, int | float):
            return self.parsed
        return self.words if takes_list or isinstance(self.words, str) else self.text


def plain(value: Any) -> Any:
    """A value as Hydra reads it, whether it was typed or comes from a file."""
    return value.parsed if isinstance(value, Typed) else value


def is_for_hydra(argument: str) -> bool:
    return bool(re.match(r"[+~]*hydra[./]", argument))


def split_argument(argument: str) -> tuple[str, str]:
    """The key, without Hydra's `+` and under its usual name, and the text of its value."""
    key, equals, text = argument.partition("=")
    if key.startswith("~"):
        raise InputError(f"'{key[1:]}' cannot be removed. Leave it out, or give it a value.")
    if not equals or not key:
        raise InputError(
            f"'{argument}' is not a setting. Write key=value with no space around the =, and "
            "put quotes around an argument that holds spaces, as in 'data.x=[A, B]'."
        )
    key = key.strip().lstrip("+")
    return ALIASES.get(key, key), text


def read_choices(key: str, text: str, loader: ConfigLoader | None = None) -> list[Any]:
    """The values that `key=text` stands for: one, or those of a sweep."""
    text = text.strip()
    override = _parse(key, text, loader) if re.fullmatch(r"\w+\(.*\)", text) else None
    if override is not None and override.is_sweep_override():
        if not override.is_discrete_sweep():
            raise InputError(f"{key}={text} has no steps. Use range(start,stop,step) or a,b,c.")
        values = list(islice(override.sweep_iterator(Transformer.encode), MAX_RUNS + 1))
        if not values:
            raise InputError(f"{key}={text} matches no value. Give at least one.")
        if "range(" in text:
            # Hydra's steps leave binary residue, which would carry λ past 1.
            values = [float(f"{v:.14g}") if isinstance(v, float) else v for v in values]
        return [Override._convert_value(value) for value in values]
    items = _items(text)
    if not all(items) and len(items) > 1:
        return [Typed(text, text, text)]
    return [read_value(item) for item in items]


def read_value(text: str) -> Typed:
    """One value. What Hydra's grammar refuses is text."""
    if text.startswith("[") and _closing(text, 0) == len(text) - 1:
        inside = text[1:-1].strip()
        items = [read_value(item) for item in _items(inside)] if inside else []
        words = [item.text if isinstance(item.words, list) else item.words for item in items]
        return Typed([item.parsed for item in items], words, text)
    override = _parse("key", text)
    if override is None or override.is_sweep_override():
        quoted = len(text) > 1 and text[0] == text[-1] and text[0] in "'\""
        parsed: Any = text[1:-1] if quoted else text
    else:
        # Hydra would halve the backslashes that start a Windows network path.
        parsed = text if text.startswith("\\\\") else override.value()
    if isinstance(parsed, str):
        parsed = parsed.replace("\\${", "${") if re.search(r"(^|/)\\\$\{", parsed) else parsed
        return Typed(parsed, parsed, parsed)
    return Typed(parsed, text, text)


def refuse_sweep(key: str, text: str) -> InputError:
    """The error for several values where one is needed."""
    remedy = "Add -m to sweep over them"
    if re.fullmatch(r"-?\d+,\d+", text):
        remedy += f", or write {key}={text.replace(',', '.')} for one number"
    if key.startswith(("data.", "estimator.")) or key == "plugins":
        as_list, as_text = shlex.quote(f"{key}=[{text}]"), shlex.quote(f'{key}="{text}"')
        remedy += f", or write {as_list} for a list or {as_text} for one name"
    return InputError(f"{key}={text} gives several values. {remedy}.")


def escape(value: Any) -> Any:
    """The value in a form that OmegaConf resolves to itself, even with `${` in it."""
    if isinstance(value, list):
        return [escape(item) for item in value]
    if isinstance(value, dict):
        return {key: escape(item) for key, item in value.items()}
    if isinstance(value, str):
        return re.sub(r"(\\*)\$\{", lambda found: found[1] * 2 + "\\${", value)
    return value


def _parse(key: str, text: str, loader: ConfigLoader | None = None) -> Override | None:
    try:
        return OverridesParser.create(loader).parse_overrides([f"{key}={text}"])[0]
    except HydraException:
        return None


def _items(text: str) -> list[str]:
    """The parts between those commas that no bracket, quote or backslash protects."""
    items, start, position = [], 0, 0
    while position < len(text):
        if text[position] == ",":
            items.append(text[start:position].strip())
            start = position + 1
        elif text[position : position + 2] == "\\,":
            position += 1
        else:
            position = _closing(text, position)
        position += 1
    return [*items, text[start:].strip()]


def _closing(text: str, start: int) -> int:
    """Where the bracket or quote at `start` closes; `start` itself if nothing opens there."""
    opener = text[start]
    if opener in "'\"":
        # An apostrophe within a word opens nothing.
        if text[:start].rstrip()[-1:] not in ("", ",", "[", "("):
            return start
        end = re.compile(rf"(?<!\\){opener}(?=\s*($|[,\])]))").search(text, start + 1)
        return end.start() if end else start
    closer = {"[": "]", "(": ")", "{": "}"}.get(opener)
    if closer is None or closer not in text[start:]:
        return start
    position = start + 1
    while position < len(text):
        if text[position] == closer:
            return position
        position = _closing(text, position) + 1
    return start
