"""Which entries of a problem are its weights, and what it compares them with."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from cvxkl._canon.cache import recognise
from cvxkl._errors import NotRecognizedError
from cvxkl._expressions.evaluation import (
    Layout,
    Lone,
    Probe,
    is_entropy,
    new_problem,
    prior_of,
    walk,
)
from cvxkl._expressions.nodes import kind
from cvxkl._expressions.statements import statements
from cvxkl._model.arrays import Array


@dataclass(eq=False)
class Entropic:
    node: Any
    lone: Lone

    @property
    def argument(self) -> Any:
        return self.node.args[0]

    @property
    def prior(self) -> Any:
        """The expression for the prior, or None under `entr`."""
        return self.node.args[1] if len(self.node.args) > 1 else None


class Outline:
    """A problem's statements, weights, benchmark and holdings, at its Parameters' values.

    `benchmark` and `held` have one entry for each column of `layout`: NaN where none is stated.
    """

    def __init__(self, problem: Any) -> None:
        self.problem = problem
        self.layout = Layout(problem.variables())
        self._probe = Probe(self.layout)
        self.statements = statements(problem, self._probe)
        self._roots = [problem.objective.expr]
        self._roots += [s.level for s in self.statements if s.level is not None and not s.lone]
        self.entropies = self.entropies_in(self._roots)

    def entropies_in(self, roots: list[Any]) -> list[Entropic]:
        nodes = filter(is_entropy, walk(roots))
        return [Entropic(node, self._probe.lone(node.args[0], node.shape)) for node in nodes]

    @cached_property
    def weights(self) -> list[Any]:
        """The Variables under an entropy, or else the largest one."""
        used = np.zeros(self.layout.size + 1, bool)
        for entropy in self.entropies:
            used[entropy.lone.columns] = True
        variables = self.layout.variables
        found = [v for v in variables if used[self.layout.columns[v.id]].any()]
        return found or sorted(variables, key=lambda variable: -variable.size)[:1]

    @cached_property
    def weight_columns(self) -> Array:
        every = np.arange(self.layout.size)
        return np.concatenate(
            [every[:0], *(every[self.layout.columns[v.id]] for v in self.weights)]
        )

    @cached_property
    def priors(self) -> tuple[Array, Array]:
        """The first and the second prior stated for each column."""
        first, second = np.full((2, self.layout.size), np.nan)
        for entropy in self.entropies:
            lone = entropy.lone
            plain = (lone.columns >= 0) & (lone.scale > 0)
            if entropy.prior is not None and plain.any():
                columns = lone.columns[plain]
                prior = (lone.centre + prior_of(entropy.node) / lone.scale)[plain]
                later = ~np.isnan(first[columns]) & (first[columns] != prior)
                _fill(second, columns[later], prior[later])
                _fill(first, columns, prior)
        return first, second

    @cached_property
    def benchmark(self) -> Array:
        stated = self.priors[0]
        return self._implied_prior() if np.isnan(stated).all() else stated

    def _implied_prior(self) -> Array:
        """Under `entr`, the prior that the linear terms beside it amount to, up to a factor."""
        logs = np.full(self.layout.size, np.nan)
        for entropy in self.entropies:
            logs[entropy.lone.columns[entropy.lone.columns >= 0]] = 0.0
        try:
            canon = recognise(new_problem(self.problem.objective))
        except NotRecognizedError:
            return np.exp(logs)
        model = canon.model
        if (part := model.entropic) and np.all(np.greater(part.entropy.cost, 0)):
            implied = np.zeros(model.n)
            implied[part.columns] = -model.cost[part.columns] / part.entropy.cost
            for key, columns in canon.columns.items():
                logs[self.layout.columns[key]] += implied[columns]
        return np.exp(logs - np.max(logs, where=~np.isnan(logs), initial=-np.inf))

    @cached_property
    def _distances(self) -> list[tuple[Any, Lone]]:
        """The absolute values and hinges that measure each weight's distance from a centre."""
        found = []
        for node in walk(self._roots, skip=("max", "norm_inf")):
            if kind(node) in ("abs", "norm1", "maximum", "minimum"):
                moving, *rest = sorted(node.args, key=lambda argument: argument.is_constant())
                if moving.is_affine() and all(other.is_zero() for other in rest):
                    lone = self._probe.lone(moving)
                    if lone.everywhere and self._is_weight[lone.columns].all():
                        found.append((node, lone))
        return found

    @cached_property
    def _is_weight(self) -> Array:
        return np.isin(np.arange(self.layout.size), self.weight_columns)

    def _trades(self) -> list[Lone]:
        """Equalities such as `w - held == buy - sell`, read with the trades at zero."""
        probe, ours = Probe(Layout(self.weights)), {variable.id for variable in self.weights}
        found = []
        for s in self.statements:
            if s.sense == "==" and s.size == len(self.weight_columns) and not s.lone:
                others = [v for v in s.level.variables() if v.id not in ours]
                if others and (lone := probe.lone(s.level, s.shape)).everywhere:
                    columns = self.weight_columns[lone.columns]
                    found.append(Lone(columns, lone.scale, lone.offset - s.limit))
        return found

    @cached_property
    def held(self) -> Array:
        """The centre of an L1 distance, if possible not the benchmark; or else a second prior."""
        centres = [lone for _, lone in self._distances] + self._trades()
        apart = [one for one in centres if not self._is_benchmark(one)]
        held = np.full(self.layout.size, np.nan)
        for lone in apart or centres:
            _fill(held, lone.columns, lone.centre)
        return held if np.nan_to_num(held).any() else self.priors[1]

    def _is_benchmark(self, lone: Lone) -> bool:
        return np.allclose(lone.centre, self.benchmark[lone.columns], rtol=1e-12, atol=0.0)

    @cached_property
    def caps(self) -> Array:
        """The tightest upper bound that is stated for each column."""
        caps = np.full(self.layout.size, np.inf)
        for s in self.statements:
            lone, name = s.lone, kind(s.level)
            if name in ("max", "norm_inf") and s.size == 1 and s.level.args[0].is_affine():
                lone = self._probe.lone(s.level.args[0])
            if lone is not None and lone.everywhere and s.sense != "==":
                scale = np.abs(lone.scale) if name in ("abs", "norm_inf") else lone.scale
                above = (scale > 0) == (s.sense == "<=")
                np.minimum.at(caps, lone.columns[above], (lone.centre + s.limit / scale)[above])
        return caps

    def is_turnover(self, level: Any) -> bool:
        """Whether an expression is the plain L1 distance of all the weights from the holdings."""
        if level is None or level.size > 1 or kind(level) not in ("sum", "norm1"):
            return False
        inner = level.args[0] if kind(level) == "sum" else level
        return kind(inner) in ("abs", "norm1") and any(
            node is inner
            and len(lone.columns) == len(self.weight_columns)
            and (np.abs(lone.scale) == 1).all()
            and np.array_equal(lone.centre, self.held[lone.columns])
            for node, lone in self._distances
        )


def _fill(target: Array, columns: Array, values: Array) -> None:
    vacant = np.isnan(target[columns])
    target[columns[vacant]] = values[vacant]
