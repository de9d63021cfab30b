"""The metamorphic family: an ordinary model, changed in ways that cannot change its answer.

The ordinary model is planted, so the weights to agree with come from no solver.
`verdict(seed)` judges one seed, and `Variant(seed)` holds its `problem`.
"""

from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

import cvxkl  # noqa: F401  (registers the solve method)
from benchmarks.judge import Verdict, attempt, broken_constraint, misreported_value
from benchmarks.planted import DIVERGENCES, Divergence, Function, Planted, Rule, log_uniform

AGREEMENT = 1e-6  # of each weight, relative to itself
VANISHED = 1e-12  # a weight below this share of the total need only be below it
NATIVE = {"method": "cvxkl", "fallback": False}
CHANGES = (
    "rescale rows",
    "rescale variable",
    "rescale objective",
    "independent block",
    "idle bound",
    "idle penalty",
    "permute",
    "re-solve",
)


@dataclass
class Block:
    """A Variable, and the values that it must end with. `unit * variable` are its weights."""

    variable: cp.Variable
    expected: np.ndarray
    unit: Any = 1.0

    @property
    def vanished(self) -> Any:
        return VANISHED * np.abs(self.unit * self.expected).sum() / self.unit

    def disagreement(self) -> str:
        found, expected = self.variable.value, self.expected
        agrees = np.abs(found - expected) <= AGREEMENT * np.abs(expected)
        agrees |= np.maximum(np.abs(found), np.abs(expected)) < self.vanished
        if agrees.all():
            return ""
        i = np.argmax(~agrees * np.abs(found - expected) / (np.abs(expected) + self.vanished))
        return f"{self.variable.name()}[{i}] is {found[i]:.9g}, not {expected[i]:.9g}"


class Variant:
    """The model of a seed after one to three changes, or after the `changes` given."""

    def __init__(
        self,
        seed: int,
        changes: tuple[str, ...] | None = None,
        divergences: dict[str, Divergence] = DIVERGENCES,
    ) -> None:
        self.model = Planted(np.random.default_rng([seed, 0]), divergences)
        self.rng = rng = np.random.default_rng([seed, 1])
        drawn = {CHANGES[seed % len(CHANGES)], *rng.choice(CHANGES, rng.integers(3))}
        self.changes = [name for name in CHANGES if name in (drawn if changes is None else changes)]
        self.blocks: list[Block] = []
        self._terms: list[cp.Expression] = []
        self._constraints: list[cp.Constraint] = []
        self.moves: list[tuple[cp.Parameter, Any]] = []

        w = self._add(self.model, "w")
        if "independent block" in self.changes:
            self._add_independent_block(divergences)
        if "idle bound" in self.changes:
            function, level = self._idle()
            self._impose(Rule(function, level), w)
        if "idle penalty" in self.changes:
            function, level = self._idle()
            excess = cp.pos(function(w) - level)
            penalty = cp.sum(excess) if rng.random() < 0.7 else cp.sum_squares(excess)
            self._terms.append(self._factor() * penalty)
        if "permute" in self.changes:
            for parts in (self._terms, self._constraints):
                parts[:] = [parts[i] for i in rng.permutation(len(parts))]
        cost = sum(self._terms[1:], self._terms[0])
        if "rescale objective" in self.changes:
            cost = self._factor() * cost
        objective = cp.Minimize(cost) if rng.random() < 0.8 else cp.Maximize(-cost)
        self.problem = cp.Problem(objective, self._constraints)

    def __str__(self) -> str:
        return f"{', '.join(self.changes) or 'no change'}; {self.model}"

    def verdict(self, options: dict[str, Any] = NATIVE) -> Verdict:
        if "re-solve" in self.changes:  # the first solve is of another model, so is not judged
            first = attempt(self.problem, options, lambda: "")
            if first.name == "crash":
                return first
            for parameter, value in self.moves:
                parameter.value = value
        return attempt(self.problem, options, self.fault)

    def fault(self) -> str:
        """What is wrong with the answer that the problem holds, or ""."""
        if self.problem.status != "optimal":
            return f"the status is {self.problem.status}"
        vanished = {block.variable.id: block.vanished for block in self.blocks}
        return (
            "; ".join(filter(None, (block.disagreement() for block in self.blocks)))
            or broken_constraint(self.problem, vanished)
            or misreported_value(self.problem, vanished)
        )

    def _moving(self, first: Any, last: Any, **sign: bool) -> Any:
        """`last`; or, in half the places of a re-solve, a Parameter that starts at `first`."""
        if "re-solve" not in self.changes or self.rng.random() < 0.5:
            return last
        parameter = cp.Parameter(np.shape(last), value=first, **sign)
        self.moves.append((parameter, last))
        return parameter

    def _factor(self, shape: tuple[int, ...] = ()) -> Any:
        """From 1e-9 to 1e9: one for all entries, or one for each."""
        factor = log_uniform(self.rng, 1e-9, 1e9, shape if self.rng.random() < 0.5 else ())
        return self._moving(np.ones_like(factor), factor, nonneg=True)

    def _add(self, model: Planted, name: str, weight: Any = None) -> cp.Expression:
        """Add a model on a Variable of its own, and return its weights."""
        rng = self.rng
        w = variable = cp.Variable(model.n, name=name, nonneg=bool(rng.random() < 0.3))
        block = Block(variable, model.optimum)
        if "permute" in self.changes:
            order = rng.permutation(model.n)
            block.expected = model.optimum[np.argsort(order)]
        if "rescale variable" in self.changes:
            block.unit = log_uniform(rng, 1e-9, 1e9, model.n if rng.random() < 0.5 else None)
            block.expected, w = block.expected / block.unit, cp.multiply(block.unit, variable)
        if "permute" in self.changes:
            w = w[order]
        self.blocks.append(block)
        self._terms += [term(w) if weight is None else weight * term(w) for term in model.terms]
        for rule in model.rules:
            self._impose(rule, w)
        return w

    def _impose(self, rule: Rule, w: cp.Expression) -> None:
        looser = rule.level + self.rng.uniform(0, 0.05) * np.abs(rule.level)
        left, right = rule.function(w), self._moving(looser, rule.level)
        if "rescale rows" in self.changes and self.rng.random() < 0.7:
            factor = self._factor(left.shape)
            left, right = cp.multiply(factor, left), cp.multiply(factor, right)
        self._constraints.append(left == right if rule.is_equality else left <= right)

    def _add_independent_block(self, divergences: dict[str, Divergence]) -> None:
        """A second model, or a few amounts in any unit, under any weight."""
        kind, weight = self.rng.integers(6), self._factor()
        if kind < 3:
            self._add(Planted(self.rng, divergences), "other", weight)
            return
        amounts = cp.Variable(3, name="amounts")
        plan = log_uniform(self.rng, 1e-9, 1e9) * self.rng.uniform(1, 3, 3)
        if kind == 3:  # a reward, up to a cap
            term, rule, expected = -cp.sum(amounts), amounts <= plan, plan
        else:  # a quarter more than planned, shared out in proportion or equally
            rule = cp.sum(amounts) == 1.25 * plan.sum()
            term, expected = (
                (cp.sum(cp.kl_div(amounts, plan)), 1.25 * plan)
                if kind == 4
                else (cp.sum_squares(amounts - plan) / plan.sum(), plan + 0.25 * plan.mean())
            )
        self.blocks.append(Block(amounts, expected))
        self._terms.append(weight * term)
        self._constraints.append(rule)

    def _idle(self) -> tuple[Function, np.ndarray]:
        """A function of the weights, and a level 0.01 to 1e9 totals above its optimal value."""
        rng, model = self.rng, self.model
        rows, held = rng.normal(size=(3, model.n)), model.near()[0]
        function = (
            lambda w: w,
            lambda w: -w,
            lambda w: rows @ w,
            lambda w: cp.abs(rows @ w),
            lambda w: cp.norm1(w - held),
            lambda w: cp.norm2(w - held),
        )[rng.integers(6)]
        value = model.at_optimum(function)
        room = log_uniform(rng, 1e-2, 1e9, value.shape if rng.random() < 0.5 else None)
        return function, value + model.total * room


def verdict(seed: int, options: dict[str, Any] = NATIVE) -> Verdict:
    """Whether the solver that `options` name is right on this seed and, if not, why."""
    variant = Variant(seed)
    name, reason = variant.verdict(options)
    return Verdict(name, f"{reason} ({variant})" if reason else "")
