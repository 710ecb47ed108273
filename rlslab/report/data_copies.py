"""Data that were held in memory, as files that travel with a report."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from rlslab.data.in_memory import InMemory
from rlslab.report.manifest import sha256
from rlslab.tracking.record import Record


def with_data_copies(records: Sequence[Record]) -> tuple[list[Record], dict[str, bytes]]:
    """The records as if they had read their data from files, and those by their paths."""
    sharing: dict[tuple[str, ...], dict[int, Any]] = defaultdict(dict)
    for place, record in enumerate(records):
        spec = record.result.spec
        data: Any = spec.instance("data")
        if isinstance(data, InMemory) and record.result.status != "failed" and data.fingerprint():
            variant = data.replace(**spec.data_settings)  # type: ignore[attr-defined]
            sharing[tuple(data.fingerprint().values())][place] = variant
    pointed, files = list(records), {}
    for variants in sharing.values():
        first = next(iter(variants.values()))
        for name, content in first.as_files(list(variants.values())).items():
            path = f"data/{sha256(content)[:12]}{first.file_suffix}"
            files[path] = content
            for place in variants:
                pointed[place] = _pointed(pointed[place], name, path, content, first.fingerprint())
    return pointed, files


def _pointed(
    record: Record, setting: str, path: str, content: bytes, in_memory: dict[str, str]
) -> Record:
    origin, spec = record.provenance, record.result.spec.with_value(f"data.{setting}", path)
    kept = {name: digest for name, digest in origin.data_files.items() if name not in in_memory}
    origin = replace(origin, data_files={**kept, path: sha256(content)})
    return replace(record, result=replace(record.result, spec=spec), provenance=origin)
