"""One accepted step, with its audit fields."""

from dataclasses import dataclass

from cvxkl._display.table import Table, Tabular
from cvxkl._model.arrays import Array

COLUMNS = (
    "value",
    "kl",
    "step_size",
    "predicted_gain",
    "second_order_gain",
    "actual_gain",
    "rejections",
)
FORMATS = {"value": ".10g"}


@dataclass(frozen=True, eq=False, repr=False)
class TrustRegionStep(Tabular):
    """An accepted step of `trust_region`.

    Attributes
    ----------
    x, value
        The new weights, in the Variable's shape, and the objective there.
    kl
        `kl(x, previous x)`, which is at most the radius.
    step_size
        The multiple of the centred gradient in the tilt's exponent.
    predicted_gain, actual_gain
        The improvement that the gradient promised for this move, and the one that came.
    second_order_gain
        The improvement that the gradient and the Hessian promised together. It is None where the
        objective has no second derivative along the move, as on a kink.
    rejections
        How many longer steps were tried first, and refused.
    """

    x: Array
    value: float
    kl: float
    step_size: float
    predicted_gain: float
    second_order_gain: float | None
    actual_gain: float
    rejections: int

    def _row(self) -> list[float | None]:
        return [getattr(self, name) for name in COLUMNS]

    def _tables(self) -> list[Table]:
        return [Table("KL-bounded step", COLUMNS, [self._row()], formats=FORMATS)]
