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
from cvxkl._solvers.second_order.anchoring import natural_inverse_curvature, temper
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
    inverse_curvature: Array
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
        pieces = [(np.arange(0), np.zeros(0), np.zeros(0), np.zeros((len(model.nonlinear), 0)))]
        for part in model.parts:
            for term in part.kinks:
                row_weights = np.zeros((len(model.nonlinear), part.size))
                row_weights[np.searchsorted(model.nonlinear, term.rows)] = term.row_weights
                cost, centre = (np.broadcast_to(v, part.size) for v in (term.cost, term.centre))
                used = (cost > 0) | row_weights[np.isfinite(model.high[model.nonlinear])].any(
                    axis=0
                )
                columns = as_indices(part.columns)
                pieces.append((columns[used], centre[used], cost[used], row_weights[:, used]))
        self.kinked, self.centres, self.fees, self.row_weights = map(np.hstack, zip(*pieces))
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
        proximal = temper(model, part)
        y = cold_start(model, proximal, empty=False)
        u = part.entropy.distance(
            part.minimise_lagrangian(model.score(y)[part.columns], y, proximal)
        )
        mean = max(float(u.mean()), TINY)
        entropy_weight = float(np.max(part.entropy.cost + (proximal.weight if proximal else 0.0)))
        barrier, inverse_curvature = strength * entropy_weight * mean, np.zeros(model.n)
        inverse_curvature[part.columns] = mean / entropy_weight
        width, x = (
            np.sqrt(entropy_weight * mean * natural_inverse_curvature(model, inverse_curvature)),
            np.zeros(model.n),
        )
        width[part.columns], x[part.columns] = mean, part.entropy.centre + u
        self.x = x = _inside(x, model.lower, model.upper, width)
        self.width = width

        trade, spare = x[pairs.kinked] - pairs.centres, width[pairs.kinked]
        activity = model.activity(x)
        sizes = model.row_sizes(np.abs(x) + width, activity, exact=True)
        self.sizes = sizes = np.where(sizes > TINY, sizes, 1.0)
        self.targets = _inside(activity, model.low, model.high, sizes)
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
        self.activity[model.nonlinear] += pairs.row_weights @ (buy + sell)
        if lin.gradients is not None and len(pairs.kinked):
            for row, row_weights in zip(lin.gradients, pairs.row_weights):
                row += np.bincount(pairs.kinked, row_weights * self.kink_slope, model.n)
            root = np.linalg.qr((2 * pairs.row_weights * np.sqrt(self.kink_give)).T, "r")
            lin.churn = np.zeros((len(root), model.m))
            lin.churn[:, model.nonlinear] = root
        self.row_give = np.where(model.equality, 0.0, 1 / (self._on_rows(low, high) + 1e-100))
        self.system = systems.build(lin)
        self.system.damp(self.row_give + self.least_give)

    def _smooth_terms(self, stiffness: Array) -> _Barrier:
        """Add the entropy, squares and norms to the levels, the gradient and the stiffness."""
        model, x, y = self.model, self.x, self.y
        self.activity, self.gradient = model.rows.times(x), -model.score(y)
        gradients, spikes = np.zeros((len(model.nonlinear), model.n)), []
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
                self.activity[term.rows] += term.row_weights @ value
                places = np.ix_(
                    np.searchsorted(model.nonlinear, term.rows), as_indices(part.columns)
                )
                gradients[places] += term.row_weights * slope
        # A coordinate with no term and no bound would make the system infinite.
        stiffness[stiffness == 0] = 1e-4 * self.barrier / self.width[stiffness == 0] ** 2
        inverse_curvature = self.pairs.moving / stiffness
        curved_rows = gradients if len(model.nonlinear) else None
        return _Barrier(model, inverse_curvature, curved_rows, spikes, np.zeros((0, model.m)))

    def _direction(self, products: Array | float) -> _Step:
        """The Newton step towards `slacks * prices == products`."""
        model, pairs, lin = self.model, self.pairs, self.lin
        wanted = products / self.slacks
        floors, caps, buy, sell, low, high = pairs.split(wanted)
        surplus = buy + sell - 2 * (pairs.fees + self.y[model.nonlinear] @ pairs.row_weights)
        kinks = 0.5 * (sell - buy - self.kink_slope * surplus)
        force = self.gradient + self._on_names(-floors, caps, kinks)
        pressure = self._on_rows(-low, high) - self.y
        miss = self.activity - self.targets + pressure * self.row_give
        miss[model.nonlinear] += pairs.row_weights @ (2 * surplus * self.kink_give)
        dy = self.system.solve(None, miss - lin.forward(lin.inverse_hessian_times(force)))
        dx = -lin.inverse_hessian_times(force + lin.backward(dy))
        targets = (dy - pressure) * self.row_give
        both = (surplus - 2 * dy[model.nonlinear] @ pairs.row_weights) * self.kink_give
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
        violation = (
            np.maximum(state.activity - model.high, model.low - state.activity) / state.sizes
        )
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
