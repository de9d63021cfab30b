"""Branch and bound. It always takes the open region with the lowest bound."""

import heapq
import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from zlib import crc32

import numpy as np

from cvxkl._clock import keep_time
from cvxkl._errors import OutOfTimeError
from cvxkl._integer.bounds import with_fixed
from cvxkl._integer.branching import Brancher, Split
from cvxkl._integer.fixing import Fixing, WithoutAliases
from cvxkl._integer.hull import Hull, Region
from cvxkl._integer.proof import Tree, is_blurred, is_empty, proven_bound
from cvxkl._integer.relaxation import Relaxed, Relaxer
from cvxkl._integer.rounding import WHOLE, dive
from cvxkl._model.arrays import TINY, Array
from cvxkl._model.model import Model
from cvxkl._solvers.driver import Outcome, StoppingCriteria
from cvxkl._solvers.protocol import Algorithm, Start
from cvxkl._solvers.routing import Route, route
from cvxkl._solvers.second_order import INTERIOR, NEWTON, PLAIN_NEWTON

NAME = "branch_and_bound"
# The share of all work that may go to dives.
_DIVING = 0.25


@dataclass
class SearchState:
    nodes: int
    # The best objective so far, which is infinite until there is an integer point.
    incumbent: float
    bound: float

    @property
    def gap(self) -> float:
        if not self.bound < self.incumbent:
            return 0.0
        distance = self.incumbent - self.bound
        return distance / max(abs(self.incumbent), TINY) if distance < np.inf else np.inf


@dataclass
class IntegerOutcome(Outcome):
    """`x`, `y` and `verdict` are those of the convex model with the integers fixed, if any."""

    progress: SearchState = field(default_factory=lambda: SearchState(0, np.inf, -np.inf))


def integer_route(model: Model, name: str = "auto") -> Route:
    """The algorithms for the convex solves within the search."""
    if name not in ("auto", NEWTON.name, INTERIOR.name):
        return Route([], "it has integer Variables, which need 'auto', 'newton' or 'interior'")
    reason, others_first = "it has integer Variables", False
    if model.entropic is None and name == "auto":
        # What would go to a conic solver goes to an integer one, if there is one that takes it.
        plain = route(model)
        if plain.conic_first or INTERIOR.name not in [each.name for each in plain.algorithms]:
            reason, others_first = f"{reason}, and {plain.reason}", True
        if not any(part.smooth for part in model.parts):
            return Route([], reason)
    chosen = route(model, NEWTON.name if name == "auto" else name)
    if not chosen.algorithms:
        return chosen
    algorithms = [PLAIN_NEWTON, INTERIOR] if name == "auto" else chosen.algorithms
    algorithms = [replace(a, reductions=(Fixing.apply, *a.reductions)) for a in algorithms]
    return Route(algorithms, reason, others_first)


def branch_and_bound(
    model: Model,
    algorithms: list[Algorithm],
    stopping: StoppingCriteria,
    integers: Array,
    mip_gap: float,
    log: Callable[[SearchState], None] | None = None,
) -> IntegerOutcome:
    """`stopping.max_iters` counts nodes."""
    began = time.perf_counter()
    deadline = np.inf if stopping.time_limit is None else began + stopping.time_limit
    with np.errstate(all="ignore"):
        reduced = WithoutAliases(model, integers)
        hull = Hull(reduced.model, reduced.integers)
        keep_time()
        relaxer = Relaxer(hull, algorithms, stopping.tol, deadline)
        search = _Search(relaxer, reduced, mip_gap, stopping.tol)
        try:
            search.run(np.inf if stopping.max_iters is None else stopping.max_iters, log)
        except OutOfTimeError:
            search.stopped = True
        outcome = search.outcome()
    outcome.seconds = time.perf_counter() - began
    return outcome


@dataclass(eq=False)
class _Node:
    tree: Tree
    # The parent's solution, with none of its long arrays but the centre.
    near: Relaxed
    parent: "_Node | None" = None
    # The split that made it, if its gain has yet to be recorded.
    split: Split | None = None

    @property
    def is_above(self) -> bool:
        return self.parent is not None and self.tree is self.parent.tree.children[1]

    def region(self, root: Region) -> Region:
        node, region = self, root
        while parent := node.parent:
            above = node.is_above
            node, region = parent, region.side(parent.tree.number, parent.tree.most, above)
        return region


class _Search:
    def __init__(
        self, relaxer: Relaxer, reduced: WithoutAliases, mip_gap: float, tol: float
    ) -> None:
        self.reduced = reduced
        self.relaxer, self.hull, self.mip_gap = relaxer, relaxer.hull, mip_gap
        # No bound is more accurate than the convex solves that it comes from.
        self.floor = 10 * tol * relaxer.mass
        self.tree, self.nodes = Tree(relaxer.start.y), 0
        # A name that cannot keep its own rules leaves nothing to search.
        hopeless = is_empty(self.hull, self.hull.root, np.zeros_like(self.tree.y))
        self.open = [] if hopeless else [(-np.inf, 0, _Node(self.tree, relaxer.start))]
        self.best: Outcome | None = None
        self.incumbent = self.closed_bound = np.inf
        self.stopped = self.unbounded = False
        self.brancher = Brancher(relaxer, mip_gap)
        self._rounded: set[int] = set()
        self._dive_work = 0

    @property
    def cutoff(self) -> float:
        """A region with this bound holds nothing that is better by the gap."""
        if self.incumbent == np.inf:
            return np.inf
        return self.incumbent - max(self.mip_gap * abs(self.incumbent), self.floor)

    def run(self, max_nodes: float, log: Callable[[SearchState], None] | None) -> None:
        while self.open and self.open[0][0] < self.cutoff and not self.unbounded:
            if self.nodes >= max_nodes:
                self.stopped = True
                return
            self.nodes += 1
            self._visit(heapq.heappop(self.open)[2])
            if log:
                bound = min(self.closed_bound, self.incumbent, *(one[0] for one in self.open[:1]))
                log(SearchState(self.nodes, self.incumbent, bound))

    def _visit(self, node: _Node) -> None:
        region, tree, k = node.region(self.hull.root), node.tree, len(self.hull.integers)
        at = self.relaxer.relax(region, node.near, self.cutoff, self.mip_gap)
        if node.parent and node.split:
            gain = min(at.bound, self.cutoff) - node.near.bound
            self.brancher.record(node.split, node.is_above, gain)
        is_point = (region.lower[:k] == region.upper[:k]).all()
        if at.bound < self.cutoff and is_point:
            # With every integer fixed, the convex solvers have the last word.
            exact = self.relaxer.judged(region, self._try(region.lower[:k], at))
            at = exact if exact.bound > at.bound else at
        tree.y, tree.ray = at.y, at.bound == np.inf
        self.unbounded |= at.unbounded
        if at.bound < self.cutoff and not is_point and at.doubt is not None:
            at = self._round(region, at)
            tree.y, tree.ray = at.y, at.bound == np.inf
        if is_point or at.bound >= self.cutoff or at.doubt is None or self.unbounded:
            self.closed_bound = min(self.closed_bound, at.bound)
            return
        split = self.brancher.split(region, at, self.cutoff)
        tree.number, tree.most = split.number, split.most
        for above, side in enumerate(split.sides):
            side = side if side.bound > at.bound else at
            tree.children.append(Tree(side.y, side.bound == np.inf))
            near = Relaxed(side.y, side.temperature, side.centre, side.bound)
            untried = None if split.tried else replace(split, sides=[])
            child = _Node(tree.children[-1], near, node, untried)
            # Of regions with the same bound, the newest comes first.
            heapq.heappush(self.open, (side.bound, -2 * self.nodes - above, child))

    def _round(self, region: Region, at: Relaxed) -> Relaxed:
        """Look for a solution near `at`. Gives `at`, or a proof that the region holds none."""
        assert at.doubt is not None
        in_doubt = at.doubt.max() > WHOLE and not at.unbounded
        if self.nodes == 1 or not in_doubt:
            # Plain rounding is often good enough, and gives a solution at once.
            tried = self._try_once(at)
            # The proof may owe nothing to the integers, in which case no branching would help.
            refuted = tried and tried.status == "infeasible" and self.relaxer.judged(region, tried)
            if refuted and refuted.bound == np.inf:
                return refuted
        if in_doubt and self._dive_work <= _DIVING * (before := self.relaxer.work):
            found = dive(self.relaxer, region, at, self.cutoff, self.mip_gap)
            self._dive_work += self.relaxer.work - before
            if found:
                self._try_once(found)
        return at

    def _try_once(self, at: Relaxed) -> Outcome | None:
        assert at.nearest is not None
        if (key := crc32((at.nearest + 0.0).tobytes())) in self._rounded:
            return None
        self._rounded.add(key)
        return self._try(at.nearest, at)

    def _try(self, values: Array, near: Relaxed) -> Outcome:
        """Solve with the integers at these values, and keep the answer if it is the best yet."""
        hull, y = self.hull, np.zeros(self.hull.counted.m)
        y[hull.rows] = near.y[: len(hull.rows)]
        start = None if near.x is None else Start(near.x, y[: hull.model.m])
        reduced = self.reduced
        fixed = with_fixed(reduced.original, reduced.original_integers, values + 0.0)
        outcome = self.relaxer.solve(fixed, start and Start(*reduced.invert(start.x, start.y)))
        value = outcome.verdict.objective if outcome.verdict else np.inf
        if outcome.status == "unbounded":
            self.best, self.incumbent, self.unbounded = outcome, -np.inf, True
        elif outcome.status == "optimal" and value < self.incumbent:
            self.best, self.incumbent = outcome, value
        x, y = reduced.restrict(outcome.x, outcome.y)
        return replace(outcome, x=x, y=y)

    def outcome(self) -> IntegerOutcome:
        model, best = self.reduced.original, self.best
        bound = min(proven_bound(self.hull, self.tree), self.incumbent)
        if self.unbounded:
            status = "unbounded" if best else "infeasible_or_unbounded"
        elif bound >= self.cutoff:
            status = "optimal" if best else "infeasible"
        else:
            status = (
                "user_limit" if self.stopped else "optimal_inaccurate" if best else "solver_error"
            )
        x, y = (best.x, best.y) if best else (np.zeros(model.n), np.zeros(model.m))
        verdict = best.verdict if best and not self.unbounded else None
        if verdict and status == "optimal" and is_blurred(model, self.reduced.original_integers, x):
            status, verdict = "optimal_inaccurate", replace(verdict, decided=False)
        progress = SearchState(self.nodes, self.incumbent, bound)
        return IntegerOutcome(NAME, status, self.nodes, x, y, verdict, progress=progress)
