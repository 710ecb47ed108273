"""Plugin settings: each is declared once, with its default, its meaning and its check."""

import inspect
import math
import textwrap
from collections import deque
from collections.abc import Callable, Mapping
from keyword import iskeyword
from numbers import Integral, Real
from pathlib import Path
from typing import Any, ClassVar, Generic, Self, TypeVar, cast, dataclass_transform, overload

import numpy as np

from rlslab import keys
from rlslab.errors import InputError, suggest

T = TypeVar("T")

AUTO = "auto"
_LISTS = (list, tuple, deque)


class Setting(Generic[T]):
    """A read-only attribute of a plugin.

    `parse` returns the value as plain JSON-like data, or raises a `ValueError` whose text
    completes "NAME must be …". A setting whose default is None also takes None.
    """

    def __init__(self, default: Any, help: str, parse: Callable[[Any], T]) -> None:
        self.default = default
        self.help = self.__doc__ = help
        self.parse = parse
        self.name = ""

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name
        keys.setting_names.add(name)

    @overload
    def __get__(self, plugin: None, owner: type) -> Self: ...
    @overload
    def __get__(self, plugin: "Plugin", owner: type) -> T: ...
    def __get__(self, plugin: "Plugin | None", owner: type) -> Any:
        return self if plugin is None else plugin._values[self.name]

    def __set__(self, plugin: "Plugin", value: Any) -> None:
        raise AttributeError(f"Settings are fixed; use .replace({self.name}=...) for a new copy.")

    def checked(self, value: Any, label: str) -> T | None:
        """The parsed value; `label` names the setting in the error."""
        if value is None and self.default is None:
            return None
        try:
            return self.parse(value)
        except InputError:
            # It is a whole message already.
            raise
        except ValueError as problem:
            shown = " ".join(repr(value).split())
            shown = shown if len(shown) <= 60 else shown[:60] + "…"
            raise InputError(f"{label} is {shown}, but must be {problem}") from None


class SharedSetting(Setting[Any]):
    """A setting that rlslab acts on for every plugin that has it, such as `bounds`.

    While it is None it is left out of `settings`, and so of whatever is stored. A user's plugin
    may have a setting or an attribute of the same name, which then keeps its own meaning.
    """

    by_name: ClassVar[dict[str, "SharedSetting"]] = {}

    def __init__(self, name: str, help: str, parse: Callable[[Any], Any]) -> None:
        super().__init__(None, help, parse)
        self.name, self.by_name[name] = name, self

    def __get__(self, plugin: "Plugin | None", owner: type) -> Any:
        if plugin is None:
            return self
        return vars(plugin)[self.name] if self.name in vars(plugin) else self.of(plugin)

    def __set__(self, plugin: "Plugin", value: Any) -> None:
        if plugin.is_built_in():
            super().__set__(plugin, value)
        vars(plugin)[self.name] = value

    def of(self, plugin: "Plugin") -> Any:
        """Its value, or None if the plugin has not set it or does not have it."""
        is_shared = getattr(type(plugin), self.name, None) is self
        return plugin._values.get(self.name) if is_shared else None


class ScaledSetting(Setting[Any]):
    """A positive number whose right value depends on the size of the regressors.

    `rule` gives it from the mean of ‖x‖². That applies if it is `auto`, and on a delay line also
    if it is left out. None counts as left out, which is how a config file says so.
    """

    def __init__(self, default: float | None, help: str, rule: Callable[[float], float]) -> None:
        def parse(value: Any) -> float | str:
            if isinstance(value, str) and value == AUTO:
                return AUTO
            if not 0 < (parsed := to_float(value)) < math.inf:
                raise ValueError("a number above 0, or auto.")
            return parsed

        usual = "" if default is None else f", and else {default:g}"
        super().__init__(default, f"{help}; by default auto in a filter{usual}", parse)
        self.rule = rule


@dataclass_transform(kw_only_default=True, eq_default=False)
def shown_in_editors(plugin: type[T]) -> type[T]:
    """Class decorator: editors and type checkers take the annotated settings for its keywords.

    Parameters
    ----------
    plugin : class
        It is returned as it is.
    """
    return plugin


class Plugin:
    """Something with a name in the registry and a set of checked settings."""

    name: ClassVar[str] = ""
    kind: ClassVar[str] = ""
    __signature__: ClassVar[inspect.Signature | None] = None
    _not_given = cast("frozenset[str]", frozenset())

    def __init_subclass__(cls, **options: Any) -> None:
        """Show the settings in `help` and `inspect.signature`."""
        super().__init_subclass__(**options)
        for name, shared in SharedSetting.by_name.items():
            own = [vars(base)[name] for base in cls.__mro__ if name in vars(base)]
            if others := [member for member in own if member is not shared]:
                setattr(cls, name, others[0])
        declared = cls.declared()
        if cls.__doc__ and declared and "Parameters\n" not in cls.__doc__:
            cls.__doc__ = _with_parameters(cls.__doc__, declared)
        keywords = [
            inspect.Parameter(key, inspect.Parameter.KEYWORD_ONLY, default=setting.default)
            for key, setting in declared.items()
            if not iskeyword(key)
        ]
        has_own = not cls.__init__.__module__.startswith("rlslab.")
        cls.__signature__ = None if has_own else inspect.Signature(keywords)

    def __init__(self, *unnamed: Any, **settings: Any) -> None:
        declared = self.declared()
        if unnamed:
            raise TypeError(
                f"{type(self).__name__} takes its settings by name ({', '.join(declared)}). "
                "An estimator learns the number of parameters from its first sample."
            )
        if key := min(settings.keys() - declared.keys(), default=""):
            title = self.name or type(self).__name__
            raise InputError(f"{title} has no setting '{key}'. {suggest(key, declared)}")
        scaled = {key for key, setting in declared.items() if isinstance(setting, ScaledSetting)}
        settings = {
            k: value for k, value in settings.items() if value is not None or k not in scaled
        }
        self._not_given = frozenset(declared.keys() - settings.keys())
        self._values: dict[str, Any] = {}
        for key, setting in declared.items():
            value = setting.checked(settings.get(key, setting.default), self.label(key))
            if value is not None or not isinstance(setting, SharedSetting):
                self._values[key] = value
        self.check()

    def check(self) -> None:
        """Override to refuse, with an `InputError`, settings that do not go together."""

    @classmethod
    def declared(cls) -> dict[str, Setting[Any]]:
        """The settings by name, those of base classes first."""
        members = {key: value for base in cls.__mro__[::-1] for key, value in vars(base).items()}
        return {key: value for key, value in members.items() if isinstance(value, Setting)}

    @classmethod
    def declared_by_key(cls) -> dict[str, Setting[Any]]:
        """The settings by their keys on the command line."""
        return keys.by_key(cls.kind, cls.declared())

    @classmethod
    def example_settings(cls, folder: Path) -> dict[str, Any]:
        """Settings for the contract suite, where the defaults do not run. Files go in `folder`."""
        return {}

    @classmethod
    def summary(cls) -> str:
        """The first line of the docstring."""
        return (cls.__doc__ or "").strip().split("\n")[0]

    @classmethod
    def is_built_in(cls) -> bool:
        return cls.__module__.partition(".")[0] == "rlslab"

    @classmethod
    def label(cls, key: str) -> str:
        """A setting's name in messages, as it is spelled on the command line."""
        return keys.key_of(cls.kind, key)

    @property
    def settings(self) -> Mapping[str, Any]:
        """Every setting's value, as plain data that the constructor takes again."""
        return dict(self._values)

    def replace(self, **changes: Any) -> Self:
        """A fresh plugin with some settings changed.

        Parameters
        ----------
        **changes
            The new values, by the settings' names.
        """
        fresh = type(self)(**{**self.settings, **changes})
        fresh._not_given |= self._not_given - changes.keys()
        return fresh

    def __repr__(self) -> str:
        declared = self.declared()
        changed = (f"{k}={v!r}" for k, v in self.settings.items() if v != declared[k].default)
        return f"{type(self).__name__}({', '.join(changed)})"


def not_given(plugin: Plugin) -> frozenset[str]:
    """The settings that have their defaults because the user left them out."""
    return plugin._not_given


def _with_parameters(docstring: str, declared: Mapping[str, Setting[Any]]) -> str:
    """With a section on the settings, before any example."""
    text, prompt, example = inspect.cleandoc(docstring).partition("\n>>> ")
    lines = [text.rstrip(), "", "Parameters", "----------"]
    for key, setting in declared.items():
        lines.append(f"{key} : default {setting.default!r}")
        lines += textwrap.wrap(setting.help, 80, initial_indent="    ", subsequent_indent="    ")
    return "\n".join(lines + ["", "Examples", "--------"] * bool(prompt)) + prompt + example


def to_float(value: Any) -> float:
    """A real number, also from text (YAML reads `inf` and `1e4` as text); NaN otherwise."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.tolist()  # None if it is masked.
    if isinstance(value, bool) or not isinstance(value, Real | str):
        return math.nan
    try:
        return float(value)
    except (ValueError, OverflowError):
        return math.nan


def number(
    default: float | None,
    help: str,
    *,
    above: float | None = None,
    at_least: float | None = None,
    below: float | None = None,
    at_most: float | None = None,
) -> Setting[float]:
    """A finite real number within the given bounds."""
    bounds = {"above": above, "at least": at_least, "below": below, "at most": at_most}
    limits = " and ".join(f"{word} {v:g}" for word, v in bounds.items() if v is not None)

    def parse(value: Any) -> float:
        parsed = to_float(value)
        if (
            not math.isfinite(parsed)
            or (above is not None and parsed <= above)
            or (at_least is not None and parsed < at_least)
            or (below is not None and parsed >= below)
            or (at_most is not None and parsed > at_most)
        ):
            raise ValueError(f"a number {limits}." if limits else "a finite number.")
        return parsed

    return Setting(default, help, parse)


def integer(
    default: int | None, help: str, *, at_least: int = 0, at_most: int | None = None
) -> Setting[int]:
    """A whole number within the given bounds; `1e6` counts as one."""
    limits = f"of at least {at_least}" + ("" if at_most is None else f" and at most {at_most:,}")

    def parse(value: Any) -> int:
        parsed = to_float(value)
        if not parsed.is_integer() or parsed < at_least or (at_most and parsed > at_most):
            raise ValueError(f"a whole number {limits}.")
        return int(value) if isinstance(value, Integral) else int(parsed)

    return Setting(default, help, parse)


def flag(default: bool, help: str) -> Setting[bool]:
    """True or false."""

    def parse(value: Any) -> bool:
        if not isinstance(value, bool | np.bool_):
            raise ValueError("true or false.")
        return bool(value)

    return Setting(default, help, parse)


def choice(default: str, help: str, options: tuple[str, ...]) -> Setting[str]:
    """One of a few words."""

    def parse(value: Any) -> str:
        if not isinstance(value, str) or value not in options:
            raise ValueError(f"another word. {suggest(value, options)}")
        return value

    return Setting(default, f"{help} ({', '.join(options)})", parse)


def masks_as_nan(value: Any) -> Any:
    """NumPy drops the mask of an array that it converts, also of one within a list."""
    if isinstance(value, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(value), np.nan, value.data)
    if isinstance(value, _LISTS) and holds_masks(value):
        return [masks_as_nan(item) for item in value]
    return value


def holds_masks(value: Any) -> bool:
    """Is it a masked array, or are there any in these nested lists?"""
    level = [value]
    # NumPy's limit on axes also ends the search of a list that holds itself.
    for _ in range(64):
        kinds = set(map(type, level))
        if any(issubclass(kind, np.ma.MaskedArray) for kind in kinds):
            return True
        if not any(issubclass(kind, _LISTS) for kind in kinds):
            break
        level = [item for row in level if isinstance(row, _LISTS) for item in row]
    return False


def to_array(value: Any) -> np.ndarray:
    """A real or complex array from nested lists of numbers, or of text such as `1+2j`."""
    try:
        array = np.asarray(masks_as_nan(value))
        if array.dtype.kind not in "iufcU":
            raise TypeError
        array = array.astype(complex)
    except (TypeError, ValueError):
        raise ValueError("a number, or a list of numbers with rows of equal length.") from None
    return array if array.imag.any() else array.real.copy()


def to_plain(array: np.ndarray) -> Any:
    """Nested lists that JSON and YAML can hold and that `to_array` reads back exactly."""
    return (array.astype(str) if np.iscomplexobj(array) else array).tolist()


def numbers(default: Any, help: str, *, real: bool = True) -> Setting[list[Any]]:
    """A list of finite numbers; a single number counts as a list of one."""

    def parse(value: Any) -> list[Any]:
        array = np.atleast_1d(to_array(value))
        if array.ndim > 1 or not np.isfinite(array).all() or (real and np.iscomplexobj(array)):
            raise ValueError("a list of finite numbers, such as [1, -0.5].")
        return to_plain(array)

    return Setting(default, help, parse)
