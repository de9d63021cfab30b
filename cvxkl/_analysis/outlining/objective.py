"""What a problem's objective, read alone, says about its weights."""

from typing import Any

import numpy as np

from cvxkl._analysis.outlining.units import Units
from cvxkl._canon.cache import recognise
from cvxkl._errors import NotRecognizedError
from cvxkl._expressions.evaluation import Layout, new_problem
from cvxkl._model.arrays import Array, Number


class Objective:
    """Each array has an entry for each column of the layout: NaN outside the model's first part."""

    def __init__(self, objective: Any, layout: Layout) -> None:
        canon = recognise(new_problem(objective))
        self._model, self._part = canon.model, canon.model.parts[0]
        self._places = np.full(layout.size, -1)
        own = np.full(canon.model.n, -1)
        own[self._part.columns] = np.arange(self._part.size)
        for key, columns in canon.columns.items():
            self._places[layout.columns[key]] = own[columns]

    @classmethod
    def of(cls, problem: Any, layout: Layout) -> "Objective | None":
        try:
            return cls(problem.objective, layout) if problem.objective.variables() else None
        except NotRecognizedError:
            return None

    def _by_column(self, values: Number) -> Array:
        return np.append(np.broadcast_to(values, self._part.size), np.nan)[self._places]

    @property
    def strengths(self) -> Array | None:
        """The coefficients of the divergence, if they differ, as in `d @ kl_div(g, 1)`."""
        terms = self._part.smooth
        return self._by_column(terms[0].cost) if terms and np.ptp(terms[0].cost) else None

    @property
    def has_even_minimum(self) -> bool:
        part, y = self._part, np.zeros(self._model.m)
        with np.errstate(all="ignore"):
            x = part.minimise_smooth(-self._model.cost[part.columns], y)
            return bool(np.ptp(x) < 1e-9 * x.min())

    @property
    def log_prior(self) -> Array | float:
        """Under `entr`, what the linear terms beside it amount to, up to a constant."""
        part = self._model.entropic
        if not (part and np.all(np.greater(part.entropy.cost, 0))):
            return 0.0
        logs = self._by_column(-self._model.cost[part.columns] / part.entropy.cost)
        return np.where(np.isnan(logs), 0.0, logs)

    def closest(self, units: Units, columns: Array) -> tuple[Array, bool] | None:
        """With no entropy: the weights that it stays close to, and whether only up to a factor."""
        for term in (*self._part.squares, *self._part.others):
            centred = bool(np.any(term.centre))
            # A plain square is a variance, and a shifted power is a cost of trading.
            if centred != (term in self._part.squares):
                continue
            with np.errstate(all="ignore"):
                # On a budget, the term alone is least where its slopes are those of the budget.
                slope = (-1.0 if term.edged else 1.0) * units.scale / self._by_column(term.cost)
                own = self._by_column(term.centre) if centred else term.inverse_slope(slope)
                found = np.where(np.isfinite(own) & (own >= 0), units.weights(own), np.nan)
            if found[columns].sum() > 0:
                return found, not centred
        return None
