"""A result together with what is needed to find it and to make it again."""

from dataclasses import dataclass, field
from typing import Any

from rlslab.result import Result


@dataclass(frozen=True)
class Provenance:
    """The code and files behind a result. Hashes are SHA-256, in hexadecimal."""

    versions: dict[str, str] = field(default_factory=dict)
    """Package name -> version, `python` and `rlslab` included."""
    code: str = ""
    """One hash of rlslab's own numerical source."""
    data_files: dict[str, str] = field(default_factory=dict)
    """Absolute path -> hash."""
    plugin_sources: dict[str, str] = field(default_factory=dict)
    """"estimator:NAME", "data:NAME" and "metric:NAME" -> hash of the plugin's file."""
    plugin_files: dict[str, str] = field(default_factory=dict)
    """Name of each `plugins=[…]` file that the run needs -> its source text."""


@dataclass
class Record:
    """One run, as it is stored and as a report takes it."""

    result: Result
    run_id: str | None = None
    config: dict[str, Any] = field(default_factory=dict)
    """The whole resolved config."""
    provenance: Provenance = field(default_factory=Provenance)
    label: str | None = None
    """A study's own name for the estimator with its settings."""
    scenario: str | None = None
    """A study's own name for the data with its settings."""


@dataclass(frozen=True)
class Sweep:
    """Runs that belong together, and why."""

    records: list[Record]
    command: str = ""
    """The shell command that made them."""
    title: str | None = None
    question: str | None = None
    rank_by: str | None = None
    """The criterion, if it is not the one that suits the data."""
    finding: str | None = None
    """A study's answer to its question, with the numbers of these runs."""
    no_finding: str | None = None
    """Why these runs do not support the study's finding."""
    first_figure: str | None = None
    """The name of the figure that shows the finding."""
