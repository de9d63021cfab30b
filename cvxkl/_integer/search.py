"""Branch and bound. It always takes the open region with the lowest bound."""

import heapq
import time
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from cvxkl._integer.bounds import with_fixed
from cvxkl._integer.hull import Hull, Region
from cvxkl._integer.proof import Tree, is_empty, lower_bound, proven_bound
from cvxkl._integer.relaxation import OutOfTimeError, Relaxed, Relaxer
from cvxkl._integer.rounding import WHOLE, dive
from cvxkl._model.arrays import TINY, Array
from cvxkl._model.model import Model
from cvxkl._solvers.driver import Outcome, StoppingCriteria
from cvxkl._solvers.protocol import Algorithm, Start
from cvxkl._solvers.routing import Route, route
from cvxkl._solvers.second_order import INTERIOR, NEWTON, PLAIN_NEWTON

NAME = "branch_and_bound"
# The share of all work that may go to dives.
_DIVING = 0.4
# A count is worth a split if it is this far from a whole number.
_FRACTIONAL = 0.02


@dataclass
class Progress:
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

    progress: Progress = field(default_factory=lambda: Progress(0, np.inf, -np.inf))


def integer_route(model: Model, name: str = "auto") -> Route:
    """The algorithms for the convex solves within the search."""
    if name not in ("auto", NEWTON.name, INTERIOR.name):
        return Route([], "it has integer Variables, which need 'auto' or 'newton'")
    if model.entropic is None:
        return Route([], "it has integer Variables, and no entropy or KL term")
    chosen = route(model, NEWTON.name if name == "auto" else name)
    if not chosen.algorithms:
        return chosen
    algorithms = [PLAIN_NEWTON, INTERIOR] if name == "auto" else chosen.algorithms
    return Route(algorithms, "it has integer Variables")


def branch_and_bound(
    model: Model,
    algorithms: list[Algorithm],
    stopping: StoppingCriteria,
    integers: Array,
    mip_gap: float,
    log: Callable[[Progress], None] | None = None,
) -> IntegerOutcome:
    """`stopping.max_iters` counts nodes."""
    began = time.perf_counter()
    deadline = np.inf if stopping.time_limit is None else began + stopping.time_limit
    with np.errstate(all="ignore"):
        relaxer = Relaxer(Hull(model, integers), algorithms, stopping.tol, deadline)
        search = _Search(relaxer, mip_gap, stopping.tol)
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

    def region(self, root: Region) -> Region:
        node, region = self, root
        while parent := node.parent:
            above = node.tree is parent.tree.children[1]
            node, region = parent, region.side(parent.tree.number, parent.tree.most, above)
        return region


class _Search:
    def __init__(self, relaxer: Relaxer, mip_gap: float, tol: float) -> None:
        self.relaxer, self.hull, self.mip_gap = relaxer, relaxer.hull, mip_gap
        # No bound is more accurate than the convex solves that it comes from.
        self.floor = 10 * tol * relaxer.mass
        self.tree, self.nodes = Tree(relaxer.start.y), 0
        self.open = [(-np.inf, 0, _Node(self.tree, relaxer.start))]
        self.best: Outcome | None = None
        self.incumbent = self.closed_bound = np.inf
        self.stopped = self.unbounded = False
        self._tried: dict[bytes, tuple[str, Array]] = {}
        self._dive_work = 0

    @property
    def cutoff(self) -> float:
        """A region with this bound holds nothing that is better by the gap."""
        if self.incumbent == np.inf:
            return np.inf
        return self.incumbent - max(self.mip_gap * abs(self.incumbent), self.floor)

    def run(self, max_nodes: float, log: Callable[[Progress], None] | None) -> None:
        while self.open and self.open[0][0] < self.cutoff and not self.unbounded:
            if self.nodes >= max_nodes:
                self.stopped = True
                return
            self.nodes += 1
            self._visit(heapq.heappop(self.open)[2])
            if log:
                bound = min(self.closed_bound, self.incumbent, *(one[0] for one in self.open[:1]))
                log(Progress(self.nodes, self.incumbent, bound))

    def _visit(self, node: _Node) -> None:
        region, tree, k = node.region(self.hull.root), node.tree, len(self.hull.integers)
        at = self.relaxer.relax(region, node.near, self.cutoff, self.mip_gap)
        tree.y, tree.ray, self.unbounded = at.y, at.bound == np.inf, at.unbounded
        is_point = (region.lower[:k] == region.upper[:k]).all()
        if at.bound < self.cutoff and is_point:
            at.bound = max(at.bound, self._close(region, tree, at))
        elif at.bound < self.cutoff and at.doubt is not None:
            self._round(region, at)
        split = None if is_point or at.bound >= self.cutoff else self._split(region, at)
        if split is None:
            self.closed_bound = min(self.closed_bound, at.bound)
            return
        tree.number, tree.most = split
        tree.children = [Tree(at.y), Tree(at.y)]
        near = Relaxed(at.y, at.temperature, at.centre)
        for side, child in enumerate(tree.children):
            # Of regions with the same bound, the newest comes first.
            heapq.heappush(self.open, (at.bound, -2 * self.nodes - side, _Node(child, near, node)))

    def _round(self, region: Region, at: Relaxed) -> None:
        assert at.doubt is not None
        found: Relaxed | None = at
        if at.doubt.max() > WHOLE and not at.unbounded:
            before = self.relaxer.work
            if self._dive_work > _DIVING * before:
                return
            found = dive(self.relaxer, region, at, self.cutoff, self.mip_gap)
            self._dive_work += self.relaxer.work - before
        if found and found.nearest is not None:
            self._try(found.nearest, found)

    def _try(self, values: Array, near: Relaxed) -> tuple[str, Array]:
        """Solve with the integers at these values. Gives the status and the hull's multipliers."""
        hull, values = self.hull, values + 0.0
        if (key := values.tobytes()) not in self._tried:
            y = np.zeros(hull.counted.m)
            y[hull.rows] = near.y
            start = None if near.x is None else Start(near.x, y[: hull.model.m])
            outcome = self.relaxer.solve(with_fixed(hull.model, hull.integers, values), start)
            y[: hull.model.m], y[hull.model.m :] = outcome.y, 0.0
            self._tried[key] = outcome.status, y[hull.rows]
            value = outcome.verdict.objective if outcome.verdict else np.inf
            if outcome.status == "unbounded":
                self.best, self.incumbent, self.unbounded = outcome, -np.inf, True
            elif outcome.status == "optimal" and value < self.incumbent:
                self.best, self.incumbent = outcome, value
        return self._tried[key]

    def _close(self, region: Region, tree: Tree, at: Relaxed) -> float:
        """With every integer fixed, the convex solvers have the last word."""
        status, y = self._try(region.lower[: len(self.hull.integers)], at)
        empty = status == "infeasible" and is_empty(self.hull, region, y)
        bound = np.inf if empty else lower_bound(self.hull, region, y)
        if bound > at.bound:
            tree.y, tree.ray = y, empty
        return bound

    def _split(self, region: Region, at: Relaxed) -> tuple[int, float] | None:
        """A fractional count comes first, since names may stand in for each other."""
        if at.numbers is None or at.doubt is None:
            return None
        k, numbers = len(at.doubt), np.clip(at.numbers, region.lower, region.upper)
        fraction = np.abs(numbers - np.round(numbers))[k:]
        if fraction.max(initial=0.0) > _FRACTIONAL:
            number = k + int(fraction.argmax())
        else:
            number = int(np.where(region.lower[:k] < region.upper[:k], at.doubt, -1.0).argmax())
        return number, float(min(np.floor(numbers[number]), region.upper[number] - 1))

    def outcome(self) -> IntegerOutcome:
        model, best = self.hull.model, self.best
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
        progress = Progress(self.nodes, self.incumbent, bound)
        return IntegerOutcome(NAME, status, self.nodes, x, y, verdict, progress=progress)
