"""The runs' notes and errors: each kind said once, and no advice that the ranking overrules."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from rlslab import text
from rlslab.ranking import naming
from rlslab.ranking.ranking import Entry, Ranking
from rlslab.result import Note

MOST_WORDINGS = 6
MOST_WARNINGS = 30
_KINDS = ("error", "warning", "note")
_IN_ESTIMATORS_WORDS = ("windup", "setting", "remark")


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
    brief: str
    """The first wording, with the runs that have this note unless all share those words."""


def remarks_of(rankings: Sequence[Ranking]) -> list[Remark]:
    """Errors first, then warnings, then the rest."""
    found: dict[tuple[str, ...], dict[str, list[str]]] = defaultdict(lambda: defaultdict(list))
    runs = sum(len(ranking.entries) for ranking in rankings)
    for ranking in rankings:
        for entry, notes in notes_among(ranking.entries):
            result = entry.record.result
            name = f"{entry.label} on {ranking.scenario}" if len(rankings) > 1 else entry.label
            if result.error:
                found["error", result.status][result.error].append(name)
            codes = [note.code for note in notes]
            # The verdict speaks of the baseline, for all the runs at once.
            for note in (note for note in notes if note.code != "baseline"):
                subject = result.spec.estimator if note.code in _IN_ESTIMATORS_WORDS else ""
                # The reader's warnings share a code but no subject, as do any two of one run.
                if note.code == "data" or codes.count(note.code) > 1:
                    subject = note.message
                kind = "warning" if note.is_warning else "note"
                found[kind, note.code, subject][note.message].append(name)
    remarks = [_remark(kind, by_message, runs) for (kind, *_), by_message in found.items()]
    return sorted(remarks, key=lambda remark: _KINDS.index(remark.kind))


def in_brief(rankings: Sequence[Ranking], *kinds: str) -> list[str]:
    """A paragraph for each remark of these kinds, where there is no room for every wording."""
    found = [remark.brief for remark in remarks_of(rankings) if remark.kind in kinds]
    if len(found) > MOST_WARNINGS + 1:
        found[MOST_WARNINGS:] = [f"The runs' notes hold {len(found) - MOST_WARNINGS} more."]
    return found


def notes_among(entries: Sequence[Entry]) -> Iterator[tuple[Entry, list[Note]]]:
    """Each of some ranked runs, best first, with its notes.

    A run's advice comes from that run alone. On a setting in which the runs differ, the ranking
    says what to choose, so only the best run may advise, and only values that no run has.
    """
    settings = [{"estimator": e.record.result.spec.estimator, **e.settings} for e in entries]
    varied = set(naming.differing(settings))

    def was_run(change: dict[str, object]) -> bool:
        wanted = {key: text.spelled(v) for key, v in change.items() if v is not None}
        return any(
            all(text.spelled(own.get(key)) == value for key, value in wanted.items())
            for own in settings
        )

    def stands(note: Note, is_best: bool) -> bool:
        if not note.changes:
            return is_best  # That nothing helps cannot be said of a run that another beats.
        tested = [change for change in note.changes if varied & change.keys()]
        return not any(map(was_run, tested)) if is_best else not tested

    for place, entry in enumerate(entries):
        own = entry.record.result.notes
        notes = (note if stands(note, place == 0) else note.without_advice() for note in own)
        yield entry, [note for note in notes if note.message]


def _remark(kind: str, by_message: dict[str, list[str]], runs: int) -> Remark:
    wordings = [
        Wording(text.shortened(message, 1000), text.shortened(text.listed(names), 500))
        for message, names in list(by_message.items())[:MOST_WORDINGS]
    ]
    first, *others = by_message.values()
    brief = wordings[0].message
    if len(first) < runs:
        brief = f"{wordings[0].runs}{' failed' if kind == 'error' else ''}: {brief}"
    if rest := [name for names in others for name in names]:
        named = text.listed(rest) if len(rest) < 3 else text.counted(len(rest), "other")
        brief += f" Likewise for {text.shortened(named, 500)}."
    return Remark(kind, len(first) + len(rest), wordings, len(by_message) - len(wordings), brief)
