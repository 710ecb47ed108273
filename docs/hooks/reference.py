"""Writes the Python reference: an entry for each public name, from its docstring."""

import inspect
import json
import pkgutil
from typing import Any

import griffe
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

import rlslab
from rlslab import registry, result_types, settings

# A name goes on the page that lists the longest start of its module's name.
PAGES = {
    "estimator": ("Estimator and Trace", ["estimators.base", "runtime", "numerics.constraints"]),
    "estimators": ("The estimators", ["estimators", "sklearn"]),
    "laboratory": ("Runs and comparisons", [""]),
    "results": ("A result's facts and diagnostics", ["result_types"]),
    "models": (
        "Models, streams and C",
        ["models", "lab.identify", "report.plots", "streaming", "codegen"],
    ),
    "data": ("Data", ["data", "inputs.rows"]),
    "residuals": ("Residual tests", ["analysis"]),
    "plugins": ("For plugins", ["registry", "settings", "testing", "numerics.prior", "metrics"]),
    "errors": ("Errors and warnings", ["errors"]),
}
_RESULT_TYPES = [
    name
    for name, item in vars(result_types).items()
    if inspect.isclass(item) and item.__module__ == result_types.__name__
]
# Public, though not attributes of the package itself.
IN_SUBMODULES = [
    *(f"analysis.residuals.{name}" for name in ("BandTest", "Whiteness")),
    "runtime.grouped_trace.GroupedTrace",
    "numerics.constraints.ActiveConstraint",
    "metrics.base.MetricInfo",
    "codegen.export.Export",
    *(f"result_types.{name}" for name in _RESULT_TYPES),
    "streaming.output.Estimate",
    *(f"settings.{name}" for name in ("number", "integer", "numbers", "flag", "choice")),
    *(f"testing.{name}" for name in ("assert_contract", "check_plugin")),
]
# Users get these from functions, or subclass them, so their constructors are not shown.
NOT_CONSTRUCTED = {
    *("Estimator", "Measured", "Simulation", "Trace", "GroupedTrace", "Estimate"),
    *("Result", "Comparison", "Model", "BandTest", "Whiteness", "Metric", "Trial", "MetricInfo"),
    *("ActiveConstraint", "Export"),
}
# The public members that `Estimator` has from its bases.
INHERITED = [
    *("run_groups", "smooth", "predict", "predict_interval", "coefficients", "active_constraints"),
    *("steps", "names", "theta", "P", "gain", "stderr", "recent_errors", "settings", "replace"),
    *("start", "step", "skip"),
]


def public_names() -> dict[str, Any]:
    """Each public class and function, by the path that imports it."""
    found = {f"rlslab.{n}": getattr(rlslab, n) for n in {*rlslab.__all__, *rlslab._LAZY}}
    found |= {f"rlslab.{n}": pkgutil.resolve_name(f"rlslab.{n}") for n in IN_SUBMODULES}
    data = [plugin for plugin in registry.plugins("data").values() if plugin.is_built_in()]
    found |= {f"{plugin.__module__}.{plugin.__name__}": plugin for plugin in data}
    names = sorted(found, key=lambda name: (name.count("."), name))
    return {name: found[name] for name in names if not inspect.ismodule(found[name])}


def names_on(page: str) -> dict[str, Any]:
    def page_of(item: Any) -> str:
        module = item.__module__.removeprefix("rlslab.")
        starts = ((start, key) for key, (_, some) in PAGES.items() for start in some)
        return max((len(start), key) for start, key in starts if module.startswith(start))[1]

    return {name: item for name, item in public_names().items() if page_of(item) == page}


def entry(name: str, item: Any) -> str:
    options: dict[str, Any] = {"merge_init_into_class": item.__name__ not in NOT_CONSTRUCTED}
    if item.__module__ == result_types.__name__:
        options = {"merge_init_into_class": False, "show_if_no_docstring": True}
    if item is rlslab.Estimator:
        options["inherited_members"] = INHERITED
    return f"::: {name}\n    options: {json.dumps(options)}\n"


def on_config(config: MkDocsConfig) -> None:
    section = next(part["Python reference"] for part in config["nav"] if "Python reference" in part)
    section += [{title: f"reference/{page}.md"} for page, (title, _) in PAGES.items()]


def on_files(files: Files, config: MkDocsConfig) -> None:
    for page, (title, _) in PAGES.items():
        entries = [entry(name, item) for name, item in names_on(page).items()]
        text = "\n".join([f"# {title}\n", *entries])
        files.append(File.generated(config, f"reference/{page}.md", content=text))


def on_page_markdown(markdown: str, page: Page, **_: object) -> str:
    """The overview gets a table of the names."""
    if page.file.src_uri != "reference.md":
        return markdown
    lines = [markdown]
    for key, (title, _modules) in PAGES.items():
        lines += ["", f"## {title}", "", "| Name | Summary |", "|---|---|"]
        for name, item in names_on(key).items():
            summary = (item.__doc__ or "").strip().split("\n")[0].replace("|", r"\|")
            lines.append(f"| [`{item.__name__}`](reference/{key}.md#{name}) | {summary} |")
    return "\n".join(lines)


class DeclaredSettings(griffe.Extension):
    """A plugin's signature and its docstring's parameters exist only at run time."""

    def on_class(self, *, cls: griffe.Class, **_: Any) -> None:
        plugin = next((p for p in public_names().values() if _path(p) == cls.path), None)
        if not (plugin and issubclass(plugin, settings.Plugin) and plugin.name and cls.docstring):
            return
        declared, keyword = plugin.declared(), griffe.ParameterKind.keyword_only
        parameters = [
            griffe.Parameter(key, kind=keyword, default=repr(setting.default))
            for key, setting in declared.items()
        ]
        cls.members.clear()
        cls.set_member(
            "__init__", griffe.Function("__init__", parameters=griffe.Parameters(*parameters))
        )
        text = inspect.cleandoc(plugin.__doc__)
        for key, setting in declared.items():
            text = text.replace(f"{key} : default {setting.default!r}\n", f"{key}\n")
        summary, _break, rest = text.partition("\n")
        maker = f'`make_{plugin.kind}("{plugin.name}")`'
        names = f"It is also {maker}, and `{plugin.kind}={plugin.name}` on the command line."
        if issubclass(plugin, rlslab.Estimator):
            names += " Its methods are those of [`Estimator`][rlslab.Estimator]."
        cls.docstring.value = f"{summary}\n\n{names}\n{rest}"


def _path(item: Any) -> str:
    return f"{item.__module__}.{item.__name__}"
