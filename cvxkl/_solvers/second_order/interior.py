"""A primal-dual interior-point method, for when Newton zigzags between kinks.

With few names free, the dual is almost piecewise linear, and Newton crosses one kink at a time.
A barrier feels all of them at once. Its steps solve the same small system, because bounds and
kinks are eliminated name by name. It only brings the multipliers close: Newton finishes.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from cvxkl._model.arrays import TINY, Array, as_indices
from cvxkl._model.model import Model
from cvxkl._model.terms import Length
from cvxkl._solvers.protocol import Iterate
from cvxkl._solvers.second_order import systems
from cvxkl._solvers.second_order.anchoring import natural_give, temper
from cvxkl._solvers.second_order.linearisation import Linearisation
from cvxkl._solvers.start import cold_start

_STEPS = 120
_TO_BOUNDARY = 0.99


@dataclass
class _Step:
    x: Array
    y: Array
    targets: Array
    slacks: Array
    prices: Array


@dataclass
class _Barrier(Linearisation):
    """The linearisation under the barrier, in which trading both ways also answers to a price."""

    model: Model
    compliance: Array
    gradients: Array | None
    spikes: list[Array]
    churn: Array

    def outer_columns(self) -> list[Array]:
        return [*super().outer_columns(), *self.churn]


class _Pairs:
    """Where each slack and its price sit in one long vector.

    A kink at `c` has two, `buy - sell = x - c`, whose prices add up to twice its weight.
    """

    def __init__(self, model: Model) -> None:
        self.moving = model.lower < model.upper
        self.floored = np.flatnonzero(self.moving & np.isfinite(model.lower))
        self.capped = np.flatnonzero(self.moving & np.isfinite(model.upper))
        self.low_rows = np.flatnonzero(~model.equality & np.isfinite(model.low))
        self.high_rows = np.flatnonzero(~model.equality & np.isfinite(model.high))
        pieces = [(np.arange(0), np.zeros(0), np.zeros(0), np.zeros((len(model.limits), 0)))]
        for part in model.parts:
            for term in part.kinks:
                loads = np.zeros((len(model.limits), part.size))
                loads[np.searchsorted(model.limits, term.rows)] = term.loads
                cost, centre = (np.broadcast_to(v, part.size) for v in (term.cost, term.centre))
                used = (cost > 0) | loads[np.isfinite(model.high[model.limits])].any(axis=0)
                columns = as_indices(part.columns)
                pieces.append((columns[used], centre[used], cost[used], loads[:, used]))
        self.kinked, self.centres, self.fees, self.loads = map(np.hstack, zip(*pieces))
        groups = self.floored, self.capped, self.kinked, self.kinked, self.low_rows, self.high_rows
        self._ends = np.cumsum([len(group) for group in groups])[:-1]

    def split(self, vector: Array) -> list[Array]:
        """Floors, caps, buys, sells, the rows' lower sides and their upper sides."""
        return np.split(vector, self._ends)


class _Interior:
    def __init__(self, model: Model, strength: float) -> None:
        assert model.entropic is not None
        self.model, self.pairs = model, _Pairs(model)
        pairs, part = self.pairs, model.entropic
        anchor = temper(model, part)
        y = cold_start(model, anchor, empty=False)
        u = part.entropy.distance(part.respond(model.score(y)[part.columns], y, anchor))
        mean = max(float(u.mean()), TINY)
        heat = float(np.max(part.entropy.cost + (anchor.weight if anchor else 0.0)))
        barrier, compliance = strength * heat * mean, np.zeros(model.n)
        compliance[part.columns] = mean / heat
        width, x = np.sqrt(heat * mean * natural_give(model, compliance)), np.zeros(model.n)
        width[part.columns], x[part.columns] = mean, part.entropy.centre + u
        self.x = x = _inside(x, model.lower, model.upper, width)
        self.width = width

        trade, spare = x[pairs.kinked] - pairs.centres, width[pairs.kinked]
        levels = model.levels(x)
        sizes = model.row_sizes(np.abs(x) + width, levels, exact=True)
        self.sizes = sizes = np.where(sizes > TINY, sizes, 1.0)
        self.targets = _inside(levels, model.low, model.high, sizes)
        # Without this, rounding would drive the multipliers of redundant rows far apart.
        self.least_give = 1e-12 * sizes**2 / (barrier * model.n)
        self.slacks = np.hstack(
            [
                (x - model.lower)[pairs.floored],
                (model.upper - x)[pairs.capped],
                np.maximum(trade, 0.0) + spare,
                np.maximum(-trade, 0.0) + spare,
                (self.targets - model.low)[pairs.low_rows],
                (model.high - self.targets)[pairs.high_rows],
            ]
        )
        self.prices = barrier / self.slacks
        self.y = y * model.equality
        self.first_barrier = self.barrier = barrier
        self._linearise()

    def _on_rows(self, low: Array, high: Array) -> Array:
        total = np.zeros(self.model.m)
        total[self.pairs.low_rows] = low
        total[self.pairs.high_rows] += high
        return total

    def _on_names(self, floors: Array, caps: Array, kinks: Array) -> Array:
        total = np.bincount(self.pairs.kinked, kinks, self.model.n).astype(float)
        total[self.pairs.floored] += floors
        total[self.pairs.capped] += caps
        return total

    def _linearise(self) -> None:
        model, pairs = self.model, self.pairs
        self.barrier = float(self.slacks @ self.prices) / max(len(self.slacks), 1)
        *_, low, high = pairs.split(self.prices)
        self.y = np.where(model.equality, self.y, self._on_rows(-low, high))
        floors, caps, buy, sell, low, high = pairs.split(self.prices / self.slacks)
        self.kink_give, self.kink_slope = 1.0 / (buy + sell), (sell - buy) / (buy + sell)
        stiffness = self._on_names(floors, caps, buy * (sell * self.kink_give))
        self.lin = lin = self._smooth_terms(stiffness)
        _, _, buy, sell, _, _ = pairs.split(self.slacks)
        self.levels[model.limits] += pairs.loads @ (buy + sell)
        if lin.gradients is not None and len(pairs.kinked):
            for row, loads in zip(lin.gradients, pairs.loads):
                row += np.bincount(pairs.kinked, loads * self.kink_slope, model.n)
            root = np.linalg.qr((2 * pairs.loads * np.sqrt(self.kink_give)).T, "r")
            lin.churn = np.zeros((len(root), model.m))
            lin.churn[:, model.limits] = root
        self.row_give = np.where(model.equality, 0.0, 1 / (self._on_rows(low, high) + 1e-100))
        self.system = systems.build(lin)
        self.system.damp(self.row_give + self.least_give)

    def _smooth_terms(self, stiffness: Array) -> _Barrier:
        """Add the entropy, squares and norms to the levels, the gradient and the stiffness."""
        model, x, y = self.model, self.x, self.y
        self.levels, self.gradient = model.rows.times(x), -model.score(y)
        gradients, spikes = np.zeros((len(model.limits), model.n)), []
        for part in model.parts:
            for term in (term for term in part.terms if not term.kinked):
                u, weight = term.distance(x[part.columns]), term.weight(y)
                value, slope, curvature = term.value(u), term.slope(u), term.curvature(u)
                if isinstance(term, Length):
                    weight = max(float(np.max(weight)), TINY)
                    length = float(np.hypot(np.linalg.norm(u), self.barrier / weight))
                    value, slope = np.full(part.size, length / part.size), u / length
                    curvature, spike = 1 / length, np.zeros(model.n)
                    # The norm is flat along `u` only as far as the multipliers point that way.
                    pull = -self.gradient[part.columns]
                    flat = max(float(pull @ slope) / max(weight, float(np.linalg.norm(pull))), 0.0)
                    give = length / weight * flat / max(1 - flat, 1e-14)
                    spike[part.columns] = u * np.sqrt(give / max(float(u @ u), TINY))
                    spikes.append(spike)
                self.gradient[part.columns] += weight * slope
                stiffness[part.columns] += weight * curvature
                self.levels[term.rows] += term.loads @ value
                places = np.ix_(np.searchsorted(model.limits, term.rows), as_indices(part.columns))
                gradients[places] += term.loads * slope
        # A coordinate with no term and no bound would make the system infinite.
        stiffness[stiffness == 0] = 1e-4 * self.barrier / self.width[stiffness == 0] ** 2
        compliance = self.pairs.moving / stiffness
        curved_rows = gradients if len(model.limits) else None
        return _Barrier(model, compliance, curved_rows, spikes, np.zeros((0, model.m)))

    def _direction(self, products: Array | float) -> _Step:
        """The Newton step towards `slacks * prices == products`."""
        model, pairs, lin = self.model, self.pairs, self.lin
        wanted = products / self.slacks
        floors, caps, buy, sell, low, high = pairs.split(wanted)
        surplus = buy + sell - 2 * (pairs.fees + self.y[model.limits] @ pairs.loads)
        kinks = 0.5 * (sell - buy - self.kink_slope * surplus)
        force = self.gradient + self._on_names(-floors, caps, kinks)
        pressure = self._on_rows(-low, high) - self.y
        miss = self.levels - self.targets + pressure * self.row_give
        miss[model.limits] += pairs.loads @ (2 * surplus * self.kink_give)
        dy = self.system.solve(None, miss - lin.forward(lin.comply(force)))
        dx = -lin.comply(force + lin.backward(dy))
        targets = (dy - pressure) * self.row_give
        both = (surplus - 2 * dy[model.limits] @ pairs.loads) * self.kink_give
        trade = 0.5 * dx[pairs.kinked]
        slacks = np.hstack(
            [
                dx[pairs.floored],
                -dx[pairs.capped],
                both + (1 + self.kink_slope) * trade,
                both - (1 - self.kink_slope) * trade,
                targets[pairs.low_rows],
                -targets[pairs.high_rows],
            ]
        )
        return _Step(dx, dy, targets, slacks, wanted - self.prices * (1 + slacks / self.slacks))

    def _longest(self, step: _Step) -> float:
        falls = np.minimum(step.slacks / self.slacks, step.prices / self.prices)
        return 1.0 / max(-float(falls.min(initial=0.0)) / _TO_BOUNDARY, 1.0)

    def advance(self) -> float:
        """Take one of Mehrotra's predictor-corrector steps, and return its length."""
        guess = self._direction(0.0)
        length = self._longest(guess)
        share = max((1 - length) ** 2, 0.05)
        step = self._direction(share * self.barrier - length**2 * guess.slacks * guess.prices)
        length = self._longest(step)
        if length < 0.1:
            plain = self._direction(max(share, 0.5) * self.barrier)
            step, length = max((step, length), (plain, self._longest(plain)), key=lambda s: s[1])
        for name, change in vars(step).items():
            setattr(self, name, getattr(self, name) + length * change)
        self._linearise()
        return length


def _inside(value: Array, lower: Array, upper: Array, width: Array) -> Array:
    margin = np.minimum(width, 0.25 * (upper - lower))
    return np.clip(value, lower + margin, upper - margin)


def interior_steps(model: Model) -> Iterator[Iterate]:
    """Follow the central path. Short steps far from its end mean that the barrier began too low."""
    for strength in (1e1, 1e4, 1e7):
        residual = np.inf
        for step in _follow(_Interior(model, strength), strength):
            residual = step.residual
            yield step
        if residual < 1e-6:
            return


def _follow(state: _Interior, strength: float) -> Iterator[Iterate]:
    """Step until the barrier is lost in rounding, or the steps stall."""
    model, lengths, residual = state.model, [], np.inf
    for _ in range(_STEPS):
        before, previous = state.y, residual
        lengths.append(length := state.advance())
        violation = np.maximum(state.levels - model.high, model.low - state.levels) / state.sizes
        residual = float(violation.max(initial=state.barrier / state.first_barrier))
        stalled = len(lengths) > 8 and sum(lengths[-8:]) < 0.5
        swamped = previous < min(residual, 1e-9)
        if stalled or swamped or not np.isfinite(residual + state.y.sum()):
            return
        # A slack that has fallen more slowly than the root of the barrier is there to stay.
        slack = np.minimum(model.high - state.targets, state.targets - model.low) / state.sizes
        y = np.where(slack**2 > state.barrier * strength / state.first_barrier, 0.0, state.y)
        rays = (state.y, state.y - before) if length < 0.5 else ()
        yield Iterate(np.clip(state.x, model.lower, model.upper), y, residual, rays=rays)
        if state.barrier < 1e-14 * state.first_barrier / strength:
            return
