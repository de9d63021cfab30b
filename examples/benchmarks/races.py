"""The benchmark's comparisons. Each gives its contenders, and its figures beside their targets."""

import math
from collections.abc import Iterator
from functools import partial
from itertools import count, islice
from typing import Any

import cvxpy as cp
import numpy as np

import cvxkl
from benchmarks import discrete as either_or
from benchmarks import field as field_models
from benchmarks import mixed, mixed_race, peers, rulebooks, shape_races
from benchmarks.divergences import DIVERGENCES, TERMS, tilt
from benchmarks.models import Index, Survey, Transport, minimum_variance
from benchmarks.results import Entry, Figure, Race, speedup
from benchmarks.shapes import CASES, list_balancing_with_one_large_importance
from benchmarks.timing import CONIC_SETTINGS, Build, Stopwatch, peak_bytes


class Races:
    """In quick mode the large models shrink, so their figures say little about the targets."""

    def __init__(self, quick: bool, seeds: range | None = None) -> None:
        self.quick, self.watch = quick, Stopwatch(0.0 if quick else 0.4)
        self.curves: dict[str, list[tuple[int, float]]] = {}
        small = (seed for seed in count() if mixed.names(seed) < 50)
        self.seeds = seeds or (list(islice(small, 4)) if quick else range(1000, 1200))
        self.outcomes: list[mixed_race.Outcome] = []

    def _size(self, n: int) -> int:
        return max(n // 200, 200) if self.quick else n

    def _against_clarabel(self, build: Build, **options: Any) -> list[Entry]:
        watch = self.watch
        return watch.in_turns(partial(watch.ours, build, **options), partial(watch.conic, build))

    def _passes(self, ours: Entry, index: Index) -> Figure:
        rows = np.ascontiguousarray(index.factors.T)
        one = self.watch.time("one pass", lambda _: rows @ index.benchmark)[0]
        return Figure("times one pass over X", ours.seconds / one)

    def index(self) -> Iterator[Race]:
        """Exposures, bands, caps and turnover, at each size, against the conic solvers."""
        targets, running = {500: 25.0, 10_000: 100.0, 100_000: 300.0}, list(CONIC_SETTINGS)
        for n in (500,) if self.quick else (500, 2_000, 10_000, 100_000, 1_000_000):
            index = Index(n, 5 if n == 500 else 20)
            peers_left = [partial(self.watch.conic, index.full, solver) for solver in running]
            ours, *others = self.watch.in_turns(partial(self.watch.ours, index.full), *peers_left)
            conic = dict(zip(running, others))
            figures = [self._passes(ours, index)]
            if "CLARABEL" in conic:
                figures.insert(0, speedup(ours, conic["CLARABEL"], least=targets.get(n, -math.inf)))
            entries = [ours, *conic.values()]
            for entry in entries:
                self.curves.setdefault(entry.name, []).append((n, entry.seconds))
            running = [solver for solver in running if conic[solver].seconds < 10]
            title = f"Exposures, bands, caps and turnover, N = {n:,}, K = {index.k}"
            yield Race(title, entries, figures)

    def resolve(self) -> Iterator[Race]:
        """One Problem solved again and again, each time after its targets have moved by 2%."""
        index = Index(500, 5)

        def moving(**options: Any) -> Any:
            rng, target = np.random.default_rng(0), cp.Parameter(index.k, value=index.target)
            problem = index.full(target)
            problem.solve(**options)

            def move() -> cp.Problem:
                target.value = index.target * rng.normal(1, 0.02, index.k)
                return problem

            return move

        ours, theirs = self.watch.in_turns(
            partial(self.watch.ours, moving(method="cvxkl")),
            partial(self.watch.conic, moving(solver="CLARABEL")),
        )
        title = "The same at N = 500, K = 5, re-solved after a Parameter changes"
        yield Race(title, [ours, theirs], [speedup(ours, theirs, least=25)])

    def exposures(self) -> Iterator[Race]:
        """Exposures alone on very many names, against a hand-written dual."""
        watch, index = self.watch, Index(self._size(1_000_000), 20)
        tenfold = Index(10 * index.n, 20)
        ours, *others, large = watch.in_turns(
            partial(watch.ours, index.exposures),
            *(partial(peers.entropy_pooling, watch, index, how) for how in ("TNC", "L-BFGS-B")),
            partial(watch.ours, tenfold.exposures),
        )
        peak, large_peak = peak_bytes(index.exposures()), peak_bytes(tenfold.exposures())
        figures = [
            speedup(ours, *others, least=2),
            Figure("times its residual", ours.residual / min(e.residual for e in others), most=1),
            Figure("times X in peak extra memory", peak / index.factors.nbytes, most=1),
            self._passes(ours, index),
        ]
        yield Race(f"Exposures only, N = {index.n:,}, K = 20", [ours, *others], figures)
        figures = [
            Figure("times the time of a tenth the size", large.seconds / ours.seconds, most=13),
            Figure("times its memory", large_peak / peak, most=11),
            self._passes(large, tenfold),
        ]
        yield Race(f"Exposures only, N = {tenfold.n:,}, K = 20", [large], figures)

    def tracking(self) -> Iterator[Race]:
        index = Index(self._size(10_000), 10)
        ours, theirs = self._against_clarabel(index.tracking_error)
        title = f"Tracking error on 30 factors, N = {index.n:,}, K = 10"
        yield Race(title, [ours, theirs], [speedup(ours, theirs, least=50)])

    def algorithms(self) -> Iterator[Race]:
        """Each algorithm, forced, on models that it takes."""
        index = Index(self._size(10_000), 20)
        for kind, build, names in (
            ("Exposures only", index.exposures, ("newton", "ipf", "dykstra", "proxgrad")),
            ("Tight bands", index.bands, ("newton", "dykstra", "proxgrad")),
            ("The full model", index.full, ("newton", "dykstra")),
        ):
            entries = [self.watch.ours(build, name, algorithm=name) for name in names]
            entries.append(self.watch.conic(build))
            yield Race(f"{kind}, by algorithm, N = {index.n:,}, K = 20", entries)

    def raking(self) -> Iterator[Race]:
        for correlation in (0.3, 0.0):
            survey = Survey(self._size(1_000_000), correlation)
            ours, *others = self.watch.in_turns(
                partial(self.watch.ours, survey.problem, residual=survey.residual),
                partial(peers.ipf_by_rows, self.watch, survey),
                partial(peers.ipf_by_codes, self.watch, survey),
            )
            title = f"Raking {survey.n:,} records on 200 sparse margins, correlation {correlation}"
            yield Race(title, [ours, *others], [speedup(ours, other, least=2) for other in others])

    def transport(self) -> Iterator[Race]:
        data = Transport(40, 1e-2) if self.quick else Transport(300, 1e-3)
        ours, theirs = self.watch.in_turns(
            partial(self.watch.ours, data.problem, residual=data.residual),
            partial(peers.sinkhorn, self.watch, data),
        )
        title = f"Entropic transport, {data.n} by {data.n}, weight {data.weight:g}"
        yield Race(title, [ours, theirs], [speedup(ours, theirs, least=1)])

    def mirror(self) -> Iterator[Race]:
        """The smaller sizes are about where `auto` starts to pick mirror descent."""
        for n in (150,) if self.quick else (150, 500, 2_000):
            build = partial(minimum_variance, n)
            ours, theirs = self._against_clarabel(build, algorithm="mirror")
            title = f"Dense minimum variance by mirror descent, N = {n:,}"
            yield Race(title, [ours, theirs], [speedup(ours, theirs, least=10 if n > 500 else 1)])

    def path(self) -> Iterator[Race]:
        """The cold solves reuse one recognised Problem, which favours them."""
        index, target = Index(self._size(10_000), 20), cp.Parameter(20)
        problem, ends = index.full(target), (0.5 * index.target, index.target)

        def cold(_: None) -> None:
            for target.value in np.linspace(*ends, 100):
                problem.solve(method="cvxkl", fallback=False, warm_start=False)

        def trace(_: None) -> None:
            cvxkl.path(problem, target, *ends, 100)

        ours, theirs = self.watch.in_turns(
            lambda: Entry("path", self.watch.time("path", trace)[0]),
            lambda: Entry("cold solves", self.watch.time("cold solves", cold)[0]),
        )
        title = f"100 points of the full model, N = {index.n:,}, K = 20"
        yield Race(title, [ours, theirs], [speedup(ours, theirs, least=2)])

    def field(self) -> Iterator[Race]:
        """The test suite's models from public code, under `auto` with the fallback allowed."""
        watch, pairs = self.watch, {}
        for build, (outcome, _) in list(field_models.EXPECTED.items())[: 3 if self.quick else None]:
            # Clarabel takes no integers, so there it has no time to compare with.
            if outcome.endswith("Error") or build().is_mixed_integer():
                continue
            name = build.__name__
            seconds = watch.time(name, lambda problem: problem.solve(method="cvxkl"), build)[0]
            pairs[name] = seconds, watch.default_clarabel(build).seconds
        ours, theirs = map(Entry, ("cvxkl", "Clarabel"), np.sum(list(pairs.values()), axis=0))
        worst = max(pairs, key=lambda name: pairs[name][0] / pairs[name][1])
        slowdown = pairs[worst][0] / pairs[worst][1]
        figures = [
            speedup(ours, theirs, least=1),
            Figure(f"times Clarabel's time at worst ({worst})", slowdown, most=2),
        ]
        yield Race(f"{len(pairs)} field models together", [ours, theirs], figures)

    def mixed(self) -> Iterator[Race]:
        """Generated portfolios that mix everyday terms and limits."""
        self.outcomes = mixed_race.run(self.seeds)
        yield mixed_race.summary(self.outcomes)

    def rulebooks(self) -> Iterator[Race]:
        for n, least in [(500, 3)] if self.quick else [(500, 3), (9_000, 15)]:
            for book in rulebooks.BOOKS[: 1 if self.quick else None]:
                title = f"Rulebook: {book.__name__.replace('_', ' ')}, N = {n:,}"
                yield shape_races.at_defaults(
                    self.watch, title, lambda book=book, n=n: book(n).problem, least
                )

    def shapes(self) -> Iterator[Race]:
        """Run it on one thread: more make the L-BFGS peer several times slower."""
        for make in [list_balancing_with_one_large_importance] if self.quick else CASES:
            yield shape_races.against_peer(self.watch, make)
        yield shape_races.time_limit(self.watch, self._size(5_000), 5 if self.quick else 50)

    def divergences(self) -> Iterator[Race]:
        for make in () if self.quick else DIVERGENCES:
            yield shape_races.against_peer(self.watch, make)
        index = Index(self._size(10_000), 3 if self.quick else 30)
        for term in TERMS:
            title = f"{term}, N = {index.n:,}, K = {index.k}"
            yield shape_races.at_defaults(self.watch, title, partial(tilt, term, index), 30)

    def discrete(self) -> Iterator[Race]:
        """Either-or rules, each solved once, against SCIP to the same gap."""
        for title, build, most, with_peer in either_or.CASES[: 1 if self.quick else None]:
            yield either_or.race(title, build, most, with_peer and not self.quick)

    def records(self) -> Iterator[Race]:
        yield shape_races.growth(self.watch, *((50, 4) if self.quick else (10_000, 50)))
