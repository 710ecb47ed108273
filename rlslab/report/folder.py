"""Write a report's files, without harm to what the folder already holds."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from rlslab.data.base import InMemory
from rlslab.errors import InputError
from rlslab.report import manifest, table
from rlslab.report.content import Content
from rlslab.report.figures.shapes import Figure
from rlslab.report.formulas import marked
from rlslab.report.manifest import sha256
from rlslab.report.page import render_page
from rlslab.report.paper import latex_tables, markdown_tables
from rlslab.tracking.record import Record, Sweep

PAGE = "index.html"
_LINKED = [table.RESULTS, "curves.csv", "table.md", "table.tex", manifest.FILE]


def with_data_copies(records: Sequence[Record]) -> tuple[list[Record], dict[str, bytes]]:
    """The records as if they had read their data from files, and those by their paths."""
    sharing: dict[tuple[Any, ...], dict[int, Any]] = defaultdict(dict)
    for place, record in enumerate(records):
        spec = record.result.spec
        data: Any = spec.instance("data")
        if isinstance(data, InMemory) and record.result.status != "failed" and data.fingerprint():
            variant = data.replace(**spec.data_settings)  # type: ignore[attr-defined]
            sharing[(*variant.fingerprint().items(), *variant.files())][place] = variant
    pointed, files = list(records), {}
    for variants in sharing.values():
        first = next(iter(variants.values()))
        settings, hashes = defaultdict[str, list[str]](list), {}
        for key, tables in first.as_files(list(variants.values())).items():
            for one in tables:
                if isinstance(one, str):
                    settings[key].append(one)
                    continue
                path = f"data/{sha256(one)[:12]}{first.file_suffix}"
                files[path], hashes[path] = one, sha256(one)
                settings[key].append(path)
        for place in variants:
            pointed[place] = _pointed(pointed[place], settings, hashes, first.fingerprint())
    return pointed, files


def _pointed(
    record: Record,
    settings: dict[str, list[str]],
    copies: dict[str, str],
    in_memory: dict[str, str],
) -> Record:
    origin, spec = record.provenance, record.result.spec
    for key, paths in settings.items():
        spec = spec.with_value(f"data.{key}", paths if len(paths) > 1 else paths[0])
    kept = {name: digest for name, digest in origin.data_files.items() if name not in in_memory}
    origin = replace(origin, data_files=kept | copies)
    return replace(record, result=replace(record.result, spec=spec), provenance=origin)


def write_report(
    sweep: Sweep, folder: Path, export: bool | Sequence[str], warn: Callable[[str], None]
) -> Path:
    if not sweep.records:
        raise InputError("There are no runs to report. Run a sweep first.")
    content = Content(marked(sweep))
    if (first := sweep.first_figure) and not content.select(first):
        warn(f"The finding's figure '{first}' is not in the report. {content.offer(first)}")
    names = export if isinstance(export, Sequence) else content.figures if export else ()
    wanted = {name: content.select(name) for name in names}
    figures = list({one.key: one for found in wanted.values() for one in found}.values())
    try:
        earlier = _earlier_files(folder)
        folder.mkdir(parents=True, exist_ok=True)
        with TemporaryDirectory(prefix=".unfinished-", dir=folder) as staging:
            files = _write_files(sweep, content, Path(staging), figures)
            _move_in(Path(staging), folder, files, earlier)
    except OSError as error:
        raise InputError(
            f"The report cannot be written to '{folder}' ({error.strerror or error}). "
            "Choose another folder, or make room."
        ) from error
    # Only now, so that a mistyped name does not cost the report.
    if unknown := [name for name, found in wanted.items() if not found]:
        raise InputError(
            f"export names '{unknown[0]}', but the report has no such figure. "
            f"{content.offer(unknown[0])} The report is in '{folder}', and its page gives "
            "each figure's name."
        )
    return folder


def _earlier_files(folder: Path) -> set[str]:
    """Those of an earlier report, which the new one may replace."""
    try:
        return set(manifest.read_manifest(folder).files)
    except InputError:
        return set()


def _write_files(
    sweep: Sweep, content: Content, folder: Path, figures: Sequence[Figure]
) -> list[str]:
    records, data_copies = with_data_copies(sweep.records)
    results = table.results_frame(records)
    texts = {
        PAGE: [render_page(content, _LINKED)],
        table.RESULTS: [table.csv_text(results)],
        "curves.csv": table.curve_lines(sweep.records),
        "table.md": [markdown_tables(content.main_tables)],
        "table.tex": [latex_tables(content.main_tables)],
    }
    for name, lines in texts.items():
        with (folder / name).open("w", encoding="utf-8", errors="replace", newline="") as file:
            file.writelines(lines)
    sources = {k: v for record in sweep.records for k, v in manifest.plugin_copies(record).items()}
    sources |= data_copies
    for name, source in sources.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(source)
    # The manifest moves in first: whatever happens next, the folder is known as a report's.
    files = [manifest.FILE, *texts, *sources, *(_export(figures, folder) if figures else ())]
    described = manifest.manifest_text(
        replace(sweep, records=records), files, list(results.columns)
    )
    (folder / manifest.FILE).write_text(described, encoding="utf-8")
    return files


def _export(figures: Sequence[Figure], folder: Path) -> Iterator[str]:
    from rlslab.report.plots import export_figure  # Matplotlib is slow to load.

    (folder / "figures").mkdir()
    for figure in figures:
        export_figure(figure, folder / "figures" / figure.key)
        yield from (f"figures/{figure.key}.pdf", f"figures/{figure.key}.png")


def _move_in(staging: Path, folder: Path, files: list[str], earlier: set[str]) -> None:
    for name in files:
        if name not in earlier and (folder / name).exists():
            raise InputError(
                f"'{folder / name}' would be overwritten, and is no part of a report that this "
                "rlslab knows. Move it, or choose another folder."
            )
    for name in files:
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (staging / name).replace(folder / name)
    for name in earlier.difference(files):
        stale = folder / name
        if stale.resolve().is_relative_to(folder.resolve()):
            stale.unlink(missing_ok=True)
            for parent in Path(name).parents[:-1]:
                with suppress(OSError):
                    (folder / parent).rmdir()
