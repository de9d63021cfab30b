"""What a run of mirror descent returns, and how it prints."""

from dataclasses import dataclass
from html import escape

import numpy as np

from ._arrays import Array


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """The outcome of `minimize`.

    Attributes
    ----------
    x, value
        The last iterate and the objective there.
    gap
        Its Frank-Wolfe gap, in the units of the objective. For a convex objective with an exact
        gradient, `value` is at most this far above the minimum.
    gaps
        The gap of `x0` and of each iterate: ``iterations + 1`` numbers.
    iterations
        The number of steps taken.
    converged
        Whether the gap fell to ``tol * gaps[0]``, or to the rounding error of the gradient.
    message
        Why the run ended.
    """

    x: Array
    value: float
    gap: float
    gaps: Array
    iterations: int
    converged: bool
    message: str

    def __repr__(self) -> str:
        return "\n".join(
            ["Mirror descent"] + [f"  {name:<17}{text}" for name, text in self._rows()]
        )

    def _repr_html_(self) -> str:
        rows = "".join(
            f'<tr><th>{name}</th><td style="text-align: left">{escape(text)}</td></tr>'
            for name, text in self._rows()
        )
        return f"<table><caption>Mirror descent</caption>{rows}</table>"

    def _rows(self) -> list[tuple[str, str]]:
        largest = [i for i in np.argsort(-self.x, kind="stable")[:3] if self.x[i] > 0]
        return [
            ("converged", f"{'yes' if self.converged else 'no'}: {self.message}"),
            ("iterations", f"{self.iterations:,}"),
            ("value", f"{self.value:.10g}"),
            ("gap", f"{self.gap:.2e}, from {self.gaps[0]:.2e} at x0"),
            ("nonzero weights", f"{np.count_nonzero(self.x):,} of {self.x.size:,}"),
            ("largest weights", ", ".join(f"x[{i}] = {self.x[i]:.4g}" for i in largest)),
        ]
