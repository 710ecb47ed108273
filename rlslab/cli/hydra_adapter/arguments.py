"""Flags and `key=value` in Hydra's grammar, with the quotes added where the meaning is plain."""

import argparse
import json
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice
from typing import Any, NoReturn

from hydra.core.config_loader import ConfigLoader
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override, Transformer
from hydra.errors import HydraException

from rlslab.data.file_settings import file_path
from rlslab.errors import InputError
from rlslab.keys import GROUPS, usual_key
from rlslab.lab.plan import RUN_KEYS
from rlslab.lab.study import MAX_RUNS
from rlslab.metrics.builtin import names_of
from rlslab.quoting import quoted
from rlslab.settings import Setting, choice, flag, integer


def _figures(value: Any) -> bool | list[str]:
    with suppress(ValueError):
        return flag(False, "").parse(value)
    names = value if isinstance(value, list) else [value]
    if not all(isinstance(name, str) for name in names):
        raise ValueError("true, false, first, a figure's name, or a list of names")
    return names


# These steer a whole command. Their defaults and meanings are in conf/config.yaml.
COMMAND_SETTINGS: dict[str, Setting[Any]] = {
    "output_dir": Setting("", "", file_path("").parse),
    **dict.fromkeys(("model", "residual"), file_path("")),
    "metrics": Setting((), "", lambda names: list(names_of(names))),
    "rank_by": Setting(None, "", str),
    "format": choice("table", "", ("table", "json")),
    "threads": integer(None, "", at_least=1, at_most=4096),
    **dict.fromkeys(("fresh", "report"), flag(False, "")),
    "export": Setting(False, "", _figures),
}
ROOT_KEYS = (*RUN_KEYS, *COMMAND_SETTINGS, "tracking", "plugins", "experiment")
_INFO = ("all", "config", "defaults", "defaults-tree", "plugins", "searchpath")


class FlagParser(argparse.ArgumentParser):
    """Hydra's flags, since its own parser cannot be made on Python 3.14.

    Every command takes those that find config files; the others are for runs.
    """

    def __init__(self, for_runs: bool = False) -> None:
        super().__init__(add_help=False)
        add = self.add_argument
        add("overrides", nargs="*", help="key=value, with dots in nested keys")
        add("--config-dir", "-cd", help="one more folder of config files")
        add("--config-path", "-cp", help="a folder that comes before the packaged conf/")
        add("--config-name", "-cn", default="config", help="the main config file")
        if not for_runs:
            self.set_defaults(multirun=False, run=False)
            return
        add("--cfg", "-c", choices=("job", "hydra", "all"), help="show the config and stop")
        add("--package", "-p", help="with --cfg: show only this part")
        add("--info", "-i", nargs="?", const="all", choices=_INFO, help="show Hydra's own facts")
        for *names, meaning in (
            ("--resolve", "with --cfg: replace interpolations by their values"),
            ("--run", "-r", "make one run"),
            ("--multirun", "-m", "sweep"),
            ("--shell-completion", "-sc", "install or remove completion, as in -sc install=bash"),
            ("--hydra-help", "show this text"),
        ):
            add(*names, action="store_true", help=meaning)

    def read(self, arguments: Sequence[str]) -> argparse.Namespace:
        if any(item.startswith("--experimental-rerun") for item in arguments):
            raise InputError("rlslab has no --experimental-rerun. Use `reproduce` on a report.")
        # Intermixed, or Python 3.11 refuses a flag between two overrides.
        return self.parse_intermixed_args(arguments)

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. Settings are written key=value, without dashes; see --help.")


@dataclass(frozen=True, eq=False)
class Typed:
    """A value as it was typed. Only its setting knows whether `1.50` or `[red]` is a name."""

    parsed: Any
    """As Hydra reads it."""
    words: Any
    """The same lists, with every item left as text."""
    text: str

    def __str__(self) -> str:
        return self.text

    def __eq__(self, other: object) -> bool:
        return self.parsed == plain(other)

    def as_names(self, setting: Setting[Any]) -> Any:
        """For a setting that `takes_text`."""
        if isinstance(self.words, str) or isinstance(setting.parse("any name"), list):
            return self.words
        try:
            setting.parse(["one name", "another"])
        except (ValueError, TypeError):
            return self.text
        # It takes one name or several, and one name may be written in brackets.
        return self.words if len(self.words) > 1 else self.text


def takes_text(setting: Setting[Any]) -> bool:
    try:
        setting.parse("any name")
    except (ValueError, TypeError):
        return False
    return not isinstance(setting.default, int | float)


def plain(value: Any) -> Any:
    """A value as Hydra reads it, whether it was typed or comes from a file."""
    return value.parsed if isinstance(value, Typed) else value


def split_arguments(arguments: Sequence[str]) -> tuple[dict[str, str], list[str]]:
    """The text of each key (the last one wins), and the overrides of Hydra's own settings."""
    for_hydra = [item for item in arguments if re.match(r"[+~]*hydra[./]", item)]
    ours = (part for item in arguments if item not in for_hydra for part in _one_by_one(item))
    return dict(map(_split, ours)), list(map(_as_sweeper_param, for_hydra))


def _one_by_one(argument: str) -> list[str]:
    """`estimator={q:1,r:2}` sets two keys, and leaves the choice of estimator as it is."""
    key, _, text = argument.partition("=")
    if key.lstrip("+") not in GROUPS or not _is_enclosed(text, "{"):
        return [argument]
    return [f"{key}.{item.replace(':', '=', 1)}" for item in _items(text[1:-1]) if item]


def _as_sweeper_param(argument: str) -> str:
    """An entry of hydra.sweeper.params is added if it is new, and its values are one text."""
    key, _, text = argument.lstrip("+").partition("=")
    if not key.startswith("hydra.sweeper.params"):
        return argument
    is_one_value = text.startswith(('"', "'", "{"))
    return f"++{key}={text if is_one_value else json.dumps(text, ensure_ascii=False)}"


def _split(argument: str) -> tuple[str, str]:
    """rlslab's own keys always exist, so they need no `+` and cannot take a `~`."""
    key, equals, text = (part.strip() for part in argument.partition("="))
    bare = key.lstrip("+~")
    is_ours = bare.partition(".")[0] in ROOT_KEYS and bare != "experiment"
    if key.startswith("~") and is_ours:
        raise InputError(f"'{bare}' cannot be removed. Leave it out, or give it a value.")
    if not bare or not (equals or key.startswith("~")):
        raise InputError(
            f"'{argument}' is not a setting. Write key=value with no space around the =, and "
            "put quotes around an argument that holds spaces, as in 'data.x=[A, B]'."
        )
    return usual_key(bare) if is_ours else key, text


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
    if text.startswith("choice(") and _is_enclosed(text.removeprefix("choice"), "("):
        # Hydra takes an expression among the choices for a function of its own.
        text = text.removeprefix("choice(")[:-1]
    items = _items(text)
    if not all(items) and len(items) > 1:
        return [Typed(text, text, text)]
    return [read_value(item) for item in items]


def read_value(text: str) -> Typed:
    """One value. What Hydra's grammar refuses is text."""
    if _is_enclosed(text, "["):
        inside = text[1:-1].strip()
        items = [read_value(item) for item in _items(inside)] if inside else []
        words = [item.text if isinstance(item.words, list) else item.words for item in items]
        return Typed([item.parsed for item in items], words, text)
    if _is_enclosed(text, "{"):
        pairs = [_items(item, ":", most=2) for item in _items(text[1:-1]) if item]
        if all(len(pair) == 2 and pair[0] for pair in pairs):
            mapping = {read_value(key).text: read_value(item).parsed for key, item in pairs}
            return Typed(mapping, text, text)
    override = _parse("key", text)
    if override is None or override.is_sweep_override():
        has_quotes = len(text) > 1 and text[0] == text[-1] and text[0] in "'\""
        parsed: Any = text[1:-1] if has_quotes else text
    else:
        # Hydra would halve the backslashes that start a Windows network path.
        parsed = text if text.startswith("\\\\") else override.value()
    if isinstance(parsed, str):
        parsed = parsed.replace("\\${", "${") if re.search(r"(^|/)\\\$\{", parsed) else parsed
        return Typed(parsed, parsed, parsed)
    return Typed(parsed, text, text)


def refuse_sweep(key: str, text: str) -> InputError:
    """The error for several values where one is needed."""
    if key == "metrics":
        return InputError(f"metrics cannot be swept. Write {quoted(f'{key}=[{text}]')} for a list.")
    remedy = "Add -m to sweep over them"
    if re.fullmatch(r"-?\d+,\d+", text):
        remedy += f", or write {key}={text.replace(',', '.')} for one number"
    if key.startswith(("data.", "estimator.")) or key == "plugins":
        as_list, as_text = quoted(f"{key}=[{text}]"), quoted(f'{key}="{text}"')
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


def _is_enclosed(text: str, opener: str) -> bool:
    return len(text) > 1 and text[0] == opener and _closing(text, 0) == len(text) - 1


def _items(text: str, separator: str = ",", most: int | None = None) -> list[str]:
    """The parts between those separators that no bracket, quote or backslash protects."""
    items: list[str] = []
    start = position = 0
    while position < len(text) and len(items) + 1 != most:
        if text[position] == separator:
            items.append(text[start:position].strip())
            start = position + 1
        elif text[position : position + 2] == f"\\{separator}":
            position += 1
        else:
            position = _closing(text, position)
        position += 1
    return [*items, text[start:].strip()]


def _closing(text: str, start: int) -> int:
    """Where the bracket or quote at `start` closes; `start` itself if nothing opens there."""
    opener = text[start]
    if opener == "`":
        return max(text.find("`", start + 1), start)
    if opener in "'\"":
        # An apostrophe within a word opens nothing.
        if text[:start].rstrip()[-1:] not in ("", ",", "[", "(", "{", ":"):
            return start
        end = re.compile(rf"(?<!\\)(\\\\)*{opener}(?=\s*($|[,:\])}}]))").search(text, start + 1)
        return end.end() - 1 if end else start
    closer = {"[": "]", "(": ")", "{": "}"}.get(opener)
    if closer is None or closer not in text[start:]:
        return start
    position = start + 1
    while position < len(text):
        if text[position] == closer:
            return position
        position = _closing(text, position) + 1
    return start
