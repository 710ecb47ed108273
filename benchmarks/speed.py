"""The library's speed through its public interface, with checks on and the full trace."""

import os
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from types import SimpleNamespace
from typing import Any
from unittest import mock

import numpy as np

import rlslab
from benchmarks import peers
from benchmarks.machine import peak_flops
from benchmarks.measure import best_times, nanoseconds, table, verdict

LAM, P0 = 0.999, 1e4
HEADER = ("Work", "Ours", "Peer", "Peer's time", "Ratio", "Target")


def _data(n: int, steps: int, **settings: Any) -> rlslab.Samples:
    data = rlslab.make_data("static", n=n, **settings)
    assert isinstance(data, rlslab.Simulation)
    return data.trial(steps)


def _ours(data: rlslab.Samples, name: str, settings: dict[str, Any], **offered: Any) -> peers.Call:
    return lambda: rlslab.make_estimator(name, **settings).run(data.x, data.y, **offered).theta[-1]


def _race(ours: peers.Call, theirs: peers.Call) -> list[float]:
    np.testing.assert_allclose(theirs(), ours(), rtol=1e-6, err_msg="the answers differ")
    return best_times(ours, theirs)


def _row(work: str, peer: str, times: list[float], steps: int, floor: int) -> list[str]:
    ratio = times[1] / times[0]
    ours, theirs = (nanoseconds(seconds, steps) for seconds in times)
    return [
        work,
        ours,
        peer,
        theirs,
        f"{ratio:.1f}",
        verdict(ratio, at_least=floor) if floor else "",
    ]


def against_polars_ols() -> Iterator[list[str]]:
    for n, floor in {4: 20, 5: 10, 6: 10, 7: 12, 8: 10, 16: 10, 20: 8, 64: 10, 256: 8}.items():
        steps = max(2000, min(200_000, 25_000_000 // n**2))
        data = _data(n, steps)
        times = _race(_ours(data, "rls", {"lam": LAM}), peers.polars_ols(data.x, data.y, LAM, P0))
        # 3n² for the UD update, n² for tr(P), 1.5n² for the standard errors' sums.
        share = (5.5 * n**2 + 20 * n) * steps / times[0] / peak_flops()
        yield [*_row(f"n = {n}", "polars-ols", times, steps, floor), f"{share:.0%}"]


def many_series() -> Iterator[list[str]]:
    series, length = 2000, 500
    data, rows = _data(4, series * length), np.arange(series * length)
    for layout, groups, floor in (
        ("one after another", rows // length, 20),
        ("interleaved", rows % series, 0),
    ):

        def ours(groups: np.ndarray = groups) -> np.ndarray:
            # The peer has one thread too.
            with mock.patch.dict(os.environ, OMP_NUM_THREADS="1"):
                return rlslab.RLS(lam=LAM).run_groups(data.x, data.y, groups).theta[-1]

        times = _race(ours, peers.polars_ols(data.x, data.y, LAM, P0, groups))
        yield _row(f"2000 series of 500 rows, {layout}", "polars-ols", times, len(rows), floor)


def against_the_others() -> Iterator[list[str]]:
    data = _data(4, 5000)
    rows = list(zip(data.x, data.y.tolist(), strict=True))

    def updates() -> np.ndarray:
        estimator = rlslab.RLS(lam=LAM)
        for x, y in rows:
            estimator.update(x, y)
        return estimator.theta

    yield _row(
        "one `update`, n = 4",
        "padasip",
        _race(updates, peers.padasip(data.x, data.y, LAM, P0)),
        5000,
        5,
    )
    data = _data(4, 20_000)
    times = _race(_ours(data, "rls", {"p0": np.inf}), peers.statsmodels(data.x, data.y))
    yield _row("`rls`, `p0=inf`, n = 4", "statsmodels", times, 20_000, 0)
    for n, m, q in ((4, 2, 0), (4, 2, 1e-4), (8, 4, 1e-4), (16, 4, 0), (16, 4, 1e-4)):
        data = _data(n, 5000, block=m, noise_spread=3, noise_correlation=0.5)
        ours = _ours(data, "kalman", {"q": q}, noise_cov=data.noise_cov)
        times = _race(ours, peers.filterpy(data.x, data.y, np.asarray(data.noise_cov), q, P0))
        yield _row(f"`kalman`, n = {n}, blocks of {m}, q = {q:g}", "filterpy", times, 5000, 20)


def against_rls() -> Iterator[list[str]]:
    problems = [_data(n, 800_000 // n, instruments=n, noise_spread=3) for n in (4, 16)]
    contenders: list[tuple[str, dict[str, Any], str | None, int | None]] = [
        ("ivrls", {"lam": LAM}, "instruments", 3),
        ("wrls", {"lam": LAM}, "noise_cov", 3),
        ("kalman", {"lam": LAM}, "noise_cov", 3),
        ("kalman", {"q": 1e-4}, "noise_cov", 3),
        ("rls", {"lam": LAM, "p0": np.inf}, None, 6),
        ("rls", {"half_life": 700}, None, None),
        *(
            (name, {"lam": LAM}, None, None)
            for name in ("directional", "resetting", "variable", "robust", "els")
        ),
        *((name, {}, None, None) for name in ("window", "nlms")),
        ("auto", {}, None, 60),
    ]
    for name, settings, offer, limit in contenders:
        ratios = []
        for data in problems:
            ours = _ours(data, name, settings, **({offer: getattr(data, offer)} if offer else {}))
            own, plain = best_times(
                ours, _ours(data, "rls", {"lam": LAM}), rounds=9 if limit else 2
            )
            ratios.append(own / plain)
        label = f"`{name}`" + "".join(f", {k} = {v:g}" for k, v in settings.items() if k != "lam")
        yield [
            label,
            *(f"{r:.1f}" for r in ratios),
            verdict(max(ratios), at_most=limit) if limit else "",
        ]


def with_bounds() -> Iterator[list[str]]:
    """Every parameter has bounds, and some of the true values are outside them."""
    for label, share in (("none", 0), ("a quarter", 1 / 4), ("half", 1 / 2), ("all", 1)):
        yield [label, *_bounded_ratios(share)]


def _bounded_ratios(share: float) -> list[str]:
    ratios = []
    for n in (4, 16):
        data = _data(n, 800_000 // n)
        is_active = np.random.default_rng(0).permutation(n) < share * n
        highs = np.atleast_2d(np.asarray(data.theta))[-1] + np.where(is_active, -0.5, 2)
        bounded = _ours(data, "rls", {"lam": LAM, "bounds": np.column_stack([highs - 4, highs])})
        own, plain = best_times(bounded, _ours(data, "rls", {"lam": LAM}), rounds=9)
        ratios.append(own / plain)
    return [*(f"{r:.1f}" for r in ratios), verdict(max(ratios), at_most=5)]


class Textbook(rlslab.Estimator):
    """The formulas of RLS as a book gives them, with no thought for speed."""

    lam = rlslab.forgetting()
    p0 = rlslab.prior_covariance()

    def step(self, state: SimpleNamespace, x: np.ndarray, y: float) -> None:
        gain = state.P @ x / (self.lam + x @ state.P @ x)
        state.theta = state.theta + gain * (y - x @ state.theta)
        state.P = (state.P - np.outer(gain, x @ state.P)) / self.lam


def plugins() -> Iterator[list[str]]:
    rlslab.load_plugin_file(Path(__file__).parents[1] / "examples/capped_rls.py")
    # The textbook's P loses its symmetry under forgetting, by a factor of 1/λ with each step.
    lam, short = 0.9999, 1000
    for label, plugin in (
        ("`examples/capped_rls.py`", rlslab.make_estimator("capped_rls", lam=lam)),
        ("the textbook's formulas", Textbook(lam=lam)),
    ):
        for n in (4, 16):
            data = _data(n, steps := 400_000 // n)

            def run(end: int, plugin: Any = plugin, data: Any = data) -> np.ndarray:
                return plugin.replace().run(data.x[:end], data.y[:end]).theta[-1]

            built_in, compiled = _race(_ours(data, "rls", {"lam": lam}), partial(run, steps))
            [in_python], ratio = best_times(partial(run, short)), compiled / built_in
            yield [
                f"{label}, n = {n}",
                nanoseconds(in_python, short),
                nanoseconds(compiled, steps),
                nanoseconds(built_in, steps),
                f"{ratio:.1f}",
                verdict(ratio, at_most=12),
            ]


def main() -> None:
    table("`rls.run`, for each sample", (*HEADER, "Share of peak"), against_polars_ols())
    table("`rls.run_groups`, n = 4, for each sample", HEADER, many_series())
    header = ("Plugin", "In Python", "Compiled", "`rls`", "Compiled over `rls`", "Target")
    table("Plugins with a P matrix, for each step", header, plugins())
    header_of_ratios = ("Active bounds", "n = 4", "n = 16", "Target")
    table("`rls` with bounds, as a multiple of its time without", header_of_ratios, with_bounds())
    table("Other peers, for each step", HEADER, against_the_others())
    table(
        "Time as a multiple of `rls`'s", ("Estimator", "n = 4", "n = 16", "Target"), against_rls()
    )
