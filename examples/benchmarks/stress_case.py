"""One generated model as plain arrays, its CVXPY form, and a judge that uses no cvxkl code."""

from dataclasses import dataclass, field
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from scipy.optimize import linprog
from scipy.special import rel_entr

# An answer is right if its scaled violation and relative gap are below this. It is a hundred
# times Clarabel's default tolerance, so that neither solver is held to more than it claims.
ACCURACY = 1e-6


@dataclass
class Case:
    """One model of the families that take turns.

    Minimise `entropy_weight * KL(w, prior) + cost @ w + fee * |w - held|_1 + stiffness * |miss|^2`
    subject to `low <= rows @ w <= high`, `floor <= w <= cap`, `|w - held|_1 <= turnover`,
    `|miss|_2 <= radius` and `KL(w, prior) <= divergence`, where `miss = soft @ w - goal`.
    The first row is the total mass.
    """

    prior: np.ndarray
    rows: np.ndarray
    low: np.ndarray
    high: np.ndarray
    floor: np.ndarray
    cap: np.ndarray
    held: np.ndarray
    cost: np.ndarray
    soft: np.ndarray
    goal: np.ndarray
    entropy_weight: float = 1.0
    fee: float = 0.0
    stiffness: float = 0.0
    turnover: float = np.inf
    radius: float = np.inf
    divergence: float = np.inf
    constraints: dict[str, Any] = field(default_factory=dict)

    @property
    def mass(self) -> float:
        return float(self.high[0])

    def problem(self) -> cp.Problem:
        w = cp.Variable(len(self.prior))
        divergence, moved = cp.sum(cp.rel_entr(w, self.prior)), cp.norm1(w - self.held)
        objective = (
            self.entropy_weight * divergence + self.cost @ w
            if self.entropy_weight
            else self.cost @ w
        )
        exact = self.low == self.high
        named = {"exact": self.rows[exact] @ w == self.high[exact]}
        if not exact.all():
            named["low"] = self.rows[~exact] @ w >= self.low[~exact]
            named["high"] = self.rows[~exact] @ w <= self.high[~exact]
        if self.floor.any():
            named["floor"] = w >= self.floor
        if np.isfinite(self.cap).any():
            named["cap"] = w <= self.cap
        if self.fee:
            objective += self.fee * moved
        if self.stiffness:
            objective += self.stiffness * cp.sum_squares(self.soft @ w - self.goal)
        if np.isfinite(self.turnover):
            named["turnover"] = moved <= self.turnover
        if np.isfinite(self.radius):
            named["radius"] = cp.norm(self.soft @ w - self.goal) <= self.radius
        if np.isfinite(self.divergence):
            named["divergence"] = divergence <= self.divergence
        self.constraints = named
        return cp.Problem(cp.Minimize(objective), list(named.values()))

    def dual(self, name: str) -> Any:
        value = self.constraints[name].dual_value if name in self.constraints else 0.0
        return value if name == "exact" else np.maximum(value, 0.0)


def linear_program(case: Case, cost: np.ndarray | None = None) -> Any:
    """HiGHS on the linear constraints: the least `cost @ w`, or else the least turnover."""
    n, scale = len(case.prior), case.mass / len(case.prior)
    size = np.where(case.rows.any(axis=1), np.abs(case.rows).max(axis=1), 1.0)
    rows = sp.csr_array(np.hstack([case.rows / size[:, None], np.zeros_like(case.rows)]))
    eye, moved = sp.eye_array(n), np.append(np.zeros(n), np.ones(n))
    matrix = sp.vstack([rows, -rows, sp.block_array([[eye, -eye], [-eye, -eye]]), [moved]], "csr")
    limits = np.hstack([case.high / size, -case.low / size, case.held, -case.held, case.turnover])
    bounds = np.column_stack([case.floor, np.where(case.prior > 0, case.cap, 0.0)]) / scale
    kept = np.flatnonzero(np.isfinite(limits))
    result = linprog(
        moved if cost is None else np.append(cost, np.zeros(n)),
        A_ub=matrix[kept],
        b_ub=limits[kept] / scale,
        bounds=[*bounds, *[(0, None)] * n],
        options={"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10},
    )
    if result.status == 0:
        result.fun, result.x = result.fun * scale, result.x[:n] * scale
    return result


def violation(case: Case, w: np.ndarray) -> float:
    """The worst violation, each relative to the size of what its constraint adds up."""
    activity, mean = case.rows @ w, case.mass / len(w)
    sizes = np.abs(case.rows) @ (np.abs(w) + mean) + 1e-100
    inside = np.where(case.prior > 0, np.maximum(w, 0.0), 0.0)
    return float(
        max(
            (np.maximum(activity - case.high, case.low - activity) / sizes).max(),
            np.max([case.floor - w, w - case.cap, np.abs(w - inside)]) / case.mass,
            (np.abs(w - case.held).sum() - case.turnover) / case.mass,
            (np.linalg.norm(case.soft @ w - case.goal) - case.radius) / case.mass,
            (rel_entr(inside, case.prior).sum() - case.divergence) / case.mass,
        )
    )


def lagrangian_bound(case: Case, tangent_at: np.ndarray | None) -> tuple[float, float]:
    """A lower bound on the Lagrangian at the stored duals, and the rounding in that sum.

    The terms in `miss` give way to their tangents at a point. With no point, the objective is
    left out too, and a positive bound proves infeasibility.
    """
    on = float(tangent_at is not None)
    exact, y = case.low == case.high, np.zeros(len(case.low), np.longdouble)
    y[exact], y[~exact] = case.dual("exact"), case.dual("high") - case.dual("low")
    # A multiplier on an infinite side is a solver's noise; dropping it keeps the bound valid.
    y[np.isinf(np.where(y > 0, case.high, case.low))] = 0.0
    constants = list(-y * np.where(y > 0, case.high, np.where(y < 0, case.low, 0.0)))
    for name in ("turnover", "divergence"):
        constants += [-case.dual(name) * getattr(case, name)] if name in case.constraints else []
    slope = on * case.cost + y @ case.rows
    if tangent_at is not None:
        miss = case.soft @ tangent_at - case.goal
        gradient = 2 * case.stiffness * miss
        constants.append(-case.stiffness * miss @ miss)
        if "radius" in case.constraints:
            gradient = gradient + case.dual("radius") * miss / np.linalg.norm(miss)
            constants.append(-case.dual("radius") * case.radius)
        slope = slope + gradient @ case.soft
        constants.append(-gradient @ case.goal)

    entropy_weight, fee = (
        on * case.entropy_weight + case.dual("divergence"),
        on * case.fee + case.dual("turnover"),
    )
    top = np.minimum(np.where(case.prior > 0, case.cap, 0.0), case.mass)
    with np.errstate(all="ignore"):
        logs = np.log(case.prior.astype(np.longdouble))
        buy, sell = (
            np.exp(np.fmin(logs - (slope + side) / max(entropy_weight, 1e-200) - 1, 1e3))
            for side in (fee, -fee)
        )
        w = np.clip(np.clip(case.held, buy, sell), case.floor, top)
        entropy = np.where(w > 0, w * (np.log(w) - logs), 0.0)
    terms = np.hstack([entropy_weight * entropy, slope * w, fee * np.abs(w - case.held), constants])
    return float(terms.sum()), 1e-15 * float(np.abs(y) @ np.abs(case.rows) @ w)


def is_optimal(case: Case, w: np.ndarray) -> bool:
    """Whether `w` is feasible, and no feasible point has a lower objective, by weak duality."""
    inside = np.where(case.prior > 0, np.maximum(w, 0.0), 0.0)
    miss = case.soft @ inside - case.goal
    terms = [
        case.entropy_weight * rel_entr(inside, case.prior).sum(),
        case.cost @ inside,
        case.fee * np.abs(inside - case.held).sum(),
        case.stiffness * miss @ miss,
    ]
    bound, rounding = lagrangian_bound(case, inside)
    scale = np.abs(terms).sum() + (case.entropy_weight + np.abs(case.cost).mean()) * case.mass
    return violation(case, w) <= ACCURACY and sum(terms) - bound <= ACCURACY * scale + rounding


def is_infeasible(case: Case) -> bool:
    """Whether the stored certificate holds or, failing that, an LP finds no feasible point."""
    if all(constraint.dual_value is not None for constraint in case.constraints.values()):
        bound, rounding = lagrangian_bound(case, None)
        if bound > rounding:
            return True
    return bool(linear_program(case).status == 2)
