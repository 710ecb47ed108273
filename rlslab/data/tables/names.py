"""Finding a column by the name that the user typed."""

import re
import unicodedata
from collections.abc import Callable, Sequence
from difflib import get_close_matches
from pathlib import Path

from rlslab.errors import InputError, suggest

_POSITION = re.compile(r"c([1-9][0-9]{0,5})", re.IGNORECASE)


def _without_case(name: str) -> str:
    return unicodedata.normalize("NFKC", name).strip().casefold()


def folded(name: str) -> str:
    """A name without letter case, spaces and underscores; 1.50 also becomes 1.5."""
    plain = re.sub(r"[\s_\ufeff\u200b]+|(?<=[^\W\d])-(?=[^\W\d])", "", _without_case(name))
    return re.sub(r"^([-+]?\d+)(?:\.0*|(\.\d*[1-9])0+)$", r"\1\2", plain) or name.strip()


def is_position(name: str) -> bool:
    return _POSITION.fullmatch(name) is not None


def is_small_number(name: str) -> bool:
    """Such a name may be meant as a column's position, and is a likely value too."""
    return re.fullmatch(r"[0-9]{1,2}", name) is not None


def can_recur_as_data(names: Sequence[str]) -> bool:
    """Under a header such as 0,1, the same line again is a sample and no repeat."""
    return all(map(is_small_number, names))


def with_positions(header: Sequence[str], width: int) -> list[str]:
    """A name for each of `width` columns: c1, c2, … where the header gives none."""
    cells = [*header[:width], *[""] * (width - len(header))]
    return [" ".join(cell.split()) or f"c{i + 1}" for i, cell in enumerate(cells)]


def matches(name: str, names: Sequence[str]) -> list[int]:
    """The columns that fit best: by their exact name, a looser spelling or their position."""
    spellings: tuple[Callable[[str], str], ...] = (str, _without_case, folded)
    for spell in spellings:
        wanted = spell(name)
        if found := [i for i, known in enumerate(names) if spell(known) == wanted]:
            return found
    # Where the header has its own c1 or c2, a position could be taken for a name.
    clash = any(re.fullmatch(r"[cC]\d+", n) and n != f"c{i + 1}" for i, n in enumerate(names))
    if is_position(name) and not clash and int(name[1:]) <= len(names):
        return [int(name[1:]) - 1]
    return []


def find_column(name: str, names: Sequence[str], setting: str, title: str) -> int:
    found = matches(name, names)
    if not found:
        is_unnamed = all(map(is_position, names)) and not is_position(name)
        hint = " No header was found; if there is one, set data.skip and data.header=true."
        # A terminal would hide a colour code in a name, or obey it.
        offer = suggest(name, [n if n.isprintable() else repr(n)[1:-1] for n in names])
        offer += hint if is_unnamed else ""
        raise InputError(f"{title} has no column '{name}' ({setting}). {offer}")
    if len(found) > 1:
        positions = " or ".join(f"c{i + 1}" for i in found)
        raise InputError(
            f"{title} has {len(found)} columns named '{name}' ({setting}). "
            f"Rename them, or choose by position: {positions}."
        )
    return found[0]


def missing_file(path: Path, remedy: str) -> InputError:
    """With the nearest name in its folder, or else the `remedy`."""
    try:
        near = get_close_matches(path.name, [entry.name for entry in path.parent.iterdir()], n=1)
    except OSError:
        near = []
    offer = f"Did you mean '{path.with_name(near[0])}'?" if near else remedy
    return InputError(f"The file '{path}' does not exist. {offer}")
