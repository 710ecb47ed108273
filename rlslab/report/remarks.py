"""The runs' notes and errors, each kind said once."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

from rlslab.report import text
from rlslab.report.ranking import Ranking

MOST_WORDINGS = 6
_KINDS = ("error", "warning", "note")


@dataclass(frozen=True)
class Wording:
    message: str
    runs: str


@dataclass(frozen=True)
class Remark:
    """Notes of one kind. Their wordings differ mostly in their figures."""

    kind: str
    count: int
    wordings: list[Wording]
    unlisted: int
    """How many more wordings there are."""


def remarks_of(rankings: Sequence[Ranking]) -> list[Remark]:
    """Errors first, then warnings, then the rest."""
    found: dict[tuple[str, str], dict[str, list[str]]] = defaultdict(lambda: defaultdict(list))
    for ranking in rankings:
        for entry in ranking.entries:
            result = entry.record.result
            name = f"{entry.label} on {ranking.scenario}" if len(rankings) > 1 else entry.label
            if result.error:
                found["error", result.status][result.error].append(name)
            # The verdict speaks of the baseline, for all the runs at once.
            for note in (note for note in result.notes if note.code != "baseline"):
                found["warning" if note.is_warning else "note", note.code][note.message].append(
                    name
                )
    remarks = []
    for (kind, _), by_message in found.items():
        wordings = [
            Wording(text.shortened(message, 1000), text.shortened(text.listed(names), 500))
            for message, names in list(by_message.items())[:MOST_WORDINGS]
        ]
        count = len({name for names in by_message.values() for name in names})
        remarks.append(Remark(kind, count, wordings, len(by_message) - len(wordings)))
    return sorted(remarks, key=lambda remark: _KINDS.index(remark.kind))
