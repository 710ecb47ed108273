"""Timing rivals in turn, and printing tables."""

import time
from collections.abc import Callable, Iterable, Sequence


def best_times(*rivals: Callable[[], object], rounds: int = 7) -> list[float]:
    """Each one's shortest time in seconds. Taking turns exposes all to the same load."""
    best = [float("inf")] * len(rivals)
    for round_ in range(rounds + 1):
        for i, rival in enumerate(rivals):
            started = time.perf_counter()
            rival()
            if round_ > 0:
                best[i] = min(best[i], time.perf_counter() - started)
    return best


def table(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Markdown, a row at a time as they are measured."""
    print(f"\n### {title}\n\n| {' | '.join(header)} |\n|{'---|' * len(header)}", flush=True)
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)


def nanoseconds(seconds: float, samples: int) -> str:
    return f"{seconds / samples * 1e9:,.0f} ns"


def verdict(ratio: float, *, at_least: float = 0, at_most: float | None = None) -> str:
    target = f"≥ {at_least:g}" if at_most is None else f"≤ {at_most:g}"
    met = ratio >= at_least and (at_most is None or ratio <= at_most)
    return f"{target}: {'met' if met else '**missed**'}"
