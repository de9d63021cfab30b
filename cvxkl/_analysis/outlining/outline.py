"""Which entries of a problem are its weights, how they fall into books, and their benchmark."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from cvxkl._analysis.outlining.budgets import Budgets
from cvxkl._analysis.outlining.objective import Objective
from cvxkl._analysis.outlining.subjects import Subjects, find_aliases
from cvxkl._analysis.outlining.units import Units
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

    @property
    def rising(self) -> Array:
        """Which entries rise with one column alone."""
        return (self.lone.columns >= 0) & (self.lone.scale > 0)

    def pooled(self, values: Array) -> Array:
        """For each entry, the total of those that share its column, as a household's members do."""
        own = self.lone.columns + 1
        return np.where(
            self.rising, np.bincount(own, np.where(self.rising, values, 0))[own], values
        )

    def at_prior(self, prior: Array) -> Array:
        """The value of each entry's column at which it equals the prior."""
        return self.lone.centre + self.pooled(prior) / self.pooled(self.lone.scale)


class Outline:
    """A problem's statements, weights and benchmark, at its Parameters' values.

    A column is a position in `layout`. `benchmark` has an entry for each: NaN if none is stated.
    """

    def __init__(self, problem: Any) -> None:
        self.problem = problem
        self.layout = Layout(problem.variables())
        self.statements = statements(problem, self._probe)
        roots = [problem.objective.expr]
        roots += [s.level for s in self.statements if s.level is not None and not s.lone]
        self.entropies = self.entropies_in(roots)

    def __getstate__(self) -> dict[str, Any]:
        # A solved Problem holds its solver, and probes remember nodes by their addresses.
        bare = new_problem(self.problem.objective, self.problem.constraints)
        dropped = "_probe", "_objective", "subjects"
        kept = {key: value for key, value in vars(self).items() if key not in dropped}
        return kept | {"problem": bare}

    @cached_property
    def _probe(self) -> Probe:
        return Probe(self.layout)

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

    def columns_of(self, variable: Any) -> Array:
        span = self.layout.columns[variable.id]
        return np.arange(span.start, span.stop).reshape(variable.shape)

    @cached_property
    def weight_columns(self) -> Array:
        return np.concatenate([np.arange(0), *(self.columns_of(v).ravel() for v in self.weights)])

    @cached_property
    def _in_entropies(self) -> Units:
        """The units of the first entropy's argument. A floor within it is part of the weight."""
        centre, scale = np.full((2, self.layout.size), np.nan)
        for entropy in self.entropies:
            lone, plain = entropy.lone, entropy.rising
            fill(centre, lone.columns[plain], lone.centre[plain])
            fill(scale, lone.columns[plain], entropy.pooled(lone.scale)[plain])
        return Units(np.fmin(centre, 0.0), np.nan_to_num(scale))

    @cached_property
    def _budgeted(self) -> tuple[Units, Budgets]:
        """A budget tells which units the weights are in."""
        argument, tried = self._in_entropies, {}
        members = self.priors[0] != argument.origin
        plain = Units(argument.origin, np.ones(self.layout.size))
        for units in self._possible_units(argument, plain):
            steps = units.moves(1.0 * members)
            tried[units] = Budgets(self.statements, self.layout, self.weights, steps, self.aliases)
            if tried[units].fix_total:
                return units, tried[units]
        # With none, Variables that the objective would make equal are factors on the weights.
        factors = self._objective and self._objective.has_even_minimum
        return (units, tried[units]) if factors else (plain, tried[plain])

    def _possible_units(self, argument: Units, plain: Units) -> Iterator[Units]:
        """Those of the Variables, of the entropy's argument, and of the divergence's strengths."""
        scales = argument.scale[argument.scale > 0]
        if (scales != 1).any() and (
            argument.origin.any() or self._is_summed(self.entropies[0].argument)
        ):
            yield from (argument, plain)
        else:
            yield from (plain, argument) if len(scales) and np.ptp(scales) else (plain,)
        if self._objective and (strengths := self._objective.strengths) is not None:
            yield Units(plain.origin, np.nan_to_num(strengths))

    @cached_property
    def _objective(self) -> Objective | None:
        return Objective.of(self.problem, self.layout)

    def _is_summed(self, expression: Any) -> bool:
        """Whether a constraint adds up this very expression."""
        nodes = walk(statement.level for statement in self.statements)
        return any(kind(node) == "sum" and node.args[0] is expression for node in nodes)

    @property
    def misses_weights(self) -> bool:
        """Whether the weights are an expression that does not follow a Variable entry by entry."""
        found = (e.lone.everywhere and (e.lone.scale > 0).all() for e in self.entropies)
        return bool(self.entropies) and not any(found)

    @property
    def units(self) -> Units:
        return self._budgeted[0]

    @property
    def budgets(self) -> Budgets:
        return self._budgeted[1]

    @cached_property
    def priors(self) -> tuple[Array, Array]:
        """The first and the second prior stated for each column, as values of that column."""
        first, second = np.full((2, self.layout.size), np.nan)
        for entropy in self.entropies:
            if entropy.prior is not None and (plain := entropy.rising).any():
                columns = entropy.lone.columns[plain]
                prior = entropy.at_prior(prior_of(entropy.node))[plain]
                later = ~np.isnan(first[columns]) & (first[columns] != prior)
                fill(second, columns[later], prior[later])
                fill(first, columns, prior)
        return first, second

    @property
    def benchmark_is_implied(self) -> bool:
        return bool(np.isnan(self.priors[0]).all()) if self.entropies else self._other_benchmark[1]

    @cached_property
    def benchmark(self) -> Array:
        if not self.entropies:
            return self._other_benchmark[0]
        if self.benchmark_is_implied:
            return self.units.scale * self._implied_prior()
        return self.units.weights(self.priors[0])

    @cached_property
    def _other_benchmark(self) -> tuple[Array, bool]:
        """With no entropy: what the objective stays close to, and whether only up to a factor."""
        found = self._objective and self._objective.closest(self.units, self.weight_columns)
        return found or (np.full(self.layout.size, np.nan), True)

    def members(self, x: Array) -> Array:
        """False for a name outside the benchmark: it has a prior of 0, or none and no weight."""
        found, columns = self.benchmark != 0, self.weight_columns
        if self.entropies:
            sizes = np.abs(self.units.weights(x)[columns])
            empty = sizes <= 1e-9 * sizes.mean()
            found[columns[empty & np.isnan(self.benchmark[columns])]] = False
        return found

    def _implied_prior(self) -> Array:
        """Under `entr`, the prior that the linear terms beside it amount to, up to a factor."""
        logs = np.full(self.layout.size, np.nan)
        for entropy in self.entropies:
            logs[entropy.lone.columns[entropy.lone.columns >= 0]] = 0.0
        logs += self._objective.log_prior if self._objective else 0.0
        return np.exp(logs - np.max(logs, where=~np.isnan(logs), initial=-np.inf))

    @cached_property
    def aliases(self) -> list[tuple[Any, Any]]:
        return find_aliases(self.statements, self.weights)

    @cached_property
    def books(self) -> dict[str, Array]:
        """The columns of each portfolio among the weights: a period, an account or a leg."""
        several = len(self.weights) > 1
        if several and (len({v.shape for v in self.weights}) > 1 or self.weights[0].size == 1):
            return {"": self.weight_columns}
        found: dict[str, Array] = {}
        for variable in self.weights:
            name, columns = variable.name(), self.columns_of(variable)
            axes = list(self.budgets.axes.get(variable.id, ()))
            # A table with both margins, or many records with a few states each, is one whole.
            if len(axes) == 1 and columns.shape[axes[0]] ** 2 > columns.size:
                form, lines = ("{}[{}]", columns) if axes[0] else ("{}[:, {}]", columns.T)
                found |= {form.format(name, i): line for i, line in enumerate(lines)}
            else:
                found[name if name not in found else f"{name} {len(found)}"] = columns.ravel()
        return found

    @cached_property
    def subjects(self) -> Subjects:
        return Subjects(self.layout, self.weights, list(self.books.values()), self.aliases)


def fill(target: Array, columns: Array, values: Array) -> None:
    """Set those of the columns that are still NaN."""
    vacant = np.isnan(target[columns])
    target[columns[vacant]] = values[vacant]
