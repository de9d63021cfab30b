"""The constants of the interior-point method."""

from dataclasses import dataclass


@dataclass(frozen=True)
class InteriorSettings:
    # A step goes this share of the way to the boundary.
    to_boundary: float = 0.995
    # `mu` falls by at most this factor in a step, since the terms are not quadratic.
    least_centring: float = 1e-3
    # No product may fall below this share of `mu`: a pair far behind would block every step.
    neighbourhood: float = 1e-2
    # After a predictor shorter than this, Mehrotra's correction is scaled down.
    short_predictor: float = 0.25
    # Below this length, the step is tried again without Mehrotra's correction.
    short_step: float = 0.1
    # The curvature lent to every coordinate, relative to its scales: at first, and later.
    # Much less, and the cancellation in the Schur complement would leave no digits.
    first_regularisation: float = 1e-4
    regularisation: float = 1e-8
    # A free variable has no other curvature, and so needs more.
    flat_regularisation: float = 1e-5
    # Either falls as far as this, where it holds a coordinate back.
    least_regularisation: float = 1e-14
    # An error below this share of a coordinate's prices is no sign of that.
    price_noise: float = 1e-12
    # The same for the rows, which keeps redundant multipliers from drifting apart.
    dual_regularisation: float = 1e-13
    # Newton's method is tried from this error, and after a failure from this share of the last.
    first_crossover: float = 3e-5
    next_crossover: float = 1e-2
    # By now rounding has the last word.
    least_mu: float = 1e-22
    # The method is stuck if this many steps add up to less than this length.
    window: int = 6
    least_advance: float = 0.15
    # Stuck far from the end, it has underrated the prices, and starts again from higher ones.
    restarts: int = 3
    most_steps: int = 200


SETTINGS = InteriorSettings()
