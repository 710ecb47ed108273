"""A stream's messages in the order of their lines, however many lines are handled at once."""

from collections.abc import Callable
from heapq import heappop, heappush
from itertools import count
from math import inf


class Messages:
    """Each check goes over all the waiting lines, so its findings are held until their turn."""

    def __init__(self, tell: Callable[[str], None]) -> None:
        self._tell, self._order = tell, count()
        self._held: list[tuple[int, int, str]] = []

    def hold(self, line: int, message: str) -> None:
        heappush(self._held, (line, next(self._order), message))

    def release(self, last_line: float = inf) -> None:
        while self._held and self._held[0][0] <= last_line:
            self._tell(heappop(self._held)[2])

    def end_at(self, line: int) -> None:
        """The stream stops here, so the later lines count as unread."""
        self.release(line)
        self._held.clear()
