"""The report as one HTML file that needs no network."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup, escape
from plotly.offline import get_plotlyjs

from rlslab import text
from rlslab.ranking import naming
from rlslab.report.content import Content
from rlslab.report.figures.shapes import MOST_NAMED, Figure
from rlslab.report.formulas import plain, rendered
from rlslab.report.interactive import height_of, plotly_panel
from rlslab.tracking.record import Record

LARGEST_PAGE = 9_500_000
"""In bytes, of which Plotly's own script takes about half."""
MOST_ROWS = 1500


def render_page(content: Content, files: Sequence[str]) -> str:
    """`files` are those beside the page, to which it links."""
    environment = Environment(
        loader=PackageLoader("rlslab.report"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        finalize=_typeset,
    )
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    environment.filters.update(
        counted=text.counted, shortened=text.shortened, with_symbols=text.with_symbols, plain=plain
    )
    environment.tests["figure"] = lambda part: isinstance(part, Figure)
    environment.globals.update(plotly_panel=plotly_panel, height_of=height_of, typeset=_typeset)
    environment.globals.update(most_rows=MOST_ROWS, most_named=MOST_NAMED)
    records = content.sweep.records
    context = {
        "content": content,
        "sweep": content.sweep,
        "files": files,
        "plotly": get_plotlyjs(),
        "shared_settings": _shared_settings(records),
        "versions": _versions(records),
        "data_files": {
            path: digest for r in records for path, digest in r.provenance.data_files.items()
        },
    }
    page = environment.get_template("page.html")
    room = LARGEST_PAGE - len(page.render(context, chapters=[]).encode(errors="replace"))
    chapters = []
    for number, chapter in enumerate(content.chapters, start=1):
        html = environment.get_template("chapter.html").render(
            content=content, chapter=chapter, number=number, scenarios=len(content.rankings)
        )
        room -= len(html.encode(errors="replace"))
        if room < 0:
            break
        chapters.append(html)
    return page.render(context, chapters=chapters)


def _typeset(value: Any) -> Any:
    """Whatever the page prints may hold a label. Markup has been through here already."""
    if not isinstance(value, str) or isinstance(value, Markup):
        return value
    return Markup(rendered(value, escape, lambda formula: formula.html))


def _shared_settings(records: Sequence[Record]) -> dict[str, Any]:
    """Those with one value in every run that has them; labels name the others."""
    every = [
        naming.estimator_settings(record)
        | naming.data_settings(record)
        | ({} if record.result.measured else naming.size_settings(record))
        for record in records
        if record.result.status != "failed"
    ]
    varying = set(naming.differing(every))
    merged = {key: value for settings in every for key, value in settings.items()}
    return {k: text.spelled(v) for k, v in merged.items() if k not in varying and v is not None}


def _versions(records: Sequence[Record]) -> dict[str, str]:
    found = defaultdict(set)
    for record in records:
        for package, version in record.provenance.versions.items():
            found[package].add(version)
    return {package: " and ".join(sorted(versions)) for package, versions in found.items()}
