"""Standard input and output for a stream: never so blocked that a signal or a save must wait."""

import os
import queue
import select
import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from types import FrameType
from typing import Any, Self

from rlslab.errors import RlslabError

_SMALLEST_BLOCK, _LARGEST_BLOCK = 1 << 16, 1 << 20
_BLOCK_SECONDS = 0.4
_FULL_PIPE = 1 << 14
_POLL_SECONDS = 0.05
_GRACE_SECONDS = 2.0
_SIGNALS = [getattr(signal, n) for n in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, n)]


class _Call:
    """Makes a blocking call on a thread of its own, which is left behind at the end."""

    def __init__(self, function: Callable[[Any], Any]) -> None:
        self._function = function
        self._arguments: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._results: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self.is_pending = False
        threading.Thread(target=self._serve, daemon=True).start()

    def attempt(self, argument: Any) -> Any:
        """What the call returns; None if it goes on after a short wait, and needs another try."""
        if not self.is_pending:
            self.is_pending = True
            self._arguments.put(argument)
        try:
            result = self._results.get(timeout=_POLL_SECONDS)
        except queue.Empty:
            return None
        self.is_pending = False
        if isinstance(result, BlockingIOError):
            time.sleep(_POLL_SECONDS)
            return None
        if isinstance(result, OSError):
            raise result
        return result

    def _serve(self) -> None:
        while True:
            argument = self._arguments.get()
            try:
                self._results.put(self._function(argument))
            except OSError as error:
                self._results.put(error)


def _read_waiting(source: int, size: int) -> bytes:
    """A pipe holds little, so a writer that has filled it is given a moment to fill it again."""
    content = bytearray(block := os.read(source, size))
    # Windows cannot select on a pipe. Any other error comes again at the next read.
    with suppress(OSError):
        while len(block) >= _FULL_PIPE and len(content) < size:
            if not select.select([source], [], [], 0.002)[0]:
                break
            content += (block := os.read(source, size - len(content)))
    return bytes(content)


class Pipes:
    """Within `with`, a signal only sets `stop`, so that it never lands in the middle of a row."""

    def __init__(self, source: int = 0, sink: int = 1) -> None:
        self.stop: signal.Signals | None = None
        self.is_closed = False
        """Whether the reader of the output has gone."""
        self._reading = _Call(lambda size: _read_waiting(source, size))
        self._writing = _Call(lambda content: os.write(sink, content))
        self._handlers: dict[int, Any] = {}
        self._block_size = _SMALLEST_BLOCK

    def __enter__(self) -> Self:
        for number in _SIGNALS:
            # Under nohup, a hang-up is meant to be ignored.
            if number.name != "SIGHUP" or signal.getsignal(number) != signal.SIG_IGN:
                self._handlers[number] = signal.signal(number, self._note)
        return self

    def __exit__(self, *details: object) -> None:
        for number, handler in self._handlers.items():
            signal.signal(number, handler)

    def _note(self, number: int, frame: FrameType | None) -> None:
        self.stop = signal.Signals(number)

    def blocks(self) -> Iterator[bytes | None]:
        """What `read` gives, until the input ends, the output closes or a signal comes."""
        block, is_last_turn = None, False
        while block != b"" and not (self.is_closed or is_last_turn):
            is_last_turn = self.stop is not None
            block, started = self.read(), time.monotonic()
            yield block
            if block:
                # Large blocks are cheaper, but a signal has to wait for the end of one.
                fitting = int(len(block) * _BLOCK_SECONDS / (time.monotonic() - started + 1e-9))
                self._block_size = min(max(fitting, _SMALLEST_BLOCK), _LARGEST_BLOCK)

    def read(self) -> bytes | None:
        """What has arrived: None if nothing has yet, and b"" at the end of the input.

        After a signal, only a read that was already under way is finished.
        """
        if self.stop and not self._reading.is_pending:
            return None
        try:
            return self._reading.attempt(self._block_size)
        except OSError as error:
            raise RlslabError(f"Standard input cannot be read ({error.strerror}).") from None

    def write(self, text: str) -> None:
        """Write everything, unless the reader has gone, or stalls after a signal."""
        content, patience = text.encode(errors="replace"), _GRACE_SECONDS
        while content and not self.is_closed:
            try:
                written = self._writing.attempt(content)
            except OSError as error:
                self.is_closed = True
                if isinstance(error, ConnectionError):
                    return
                raise RlslabError(f"The output cannot be written ({error.strerror}).") from None
            content = content[written or 0 :]
            if written is None and self.stop:
                patience -= _POLL_SECONDS
                self.is_closed = patience <= 0
