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
    sharing: dict[str, dict[int, Any]] = defaultdict(dict)
    for place, record in enumerate(records):
        spec = record.result.spec
        data: Any = spec.instance("data")
        if isinstance(data, InMemory) and record.result.status != "failed":
            for digest in data.fingerprint().values():
                sharing[digest][place] = data.replace(**spec.data_settings)  # type: ignore[attr-defined]
    pointed, files = list(records), {}
    for digest, variants in sharing.items():
        first = next(iter(variants.values()))
        path = f"data/{digest[:12]}{first.file_suffix}"
        files[path] = first.as_file(list(variants.values()))
        for place in variants:
            record = records[place]
            pointed[place] = replace(
                record,
                result=replace(
                    record.result, spec=record.result.spec.with_value("data.path", path)
                ),
                provenance=replace(record.provenance, data_files={path: sha256(files[path])}),
            )
    return pointed, files
