"""The constants of Newton's method."""

from dataclasses import dataclass


@dataclass(frozen=True)
class NewtonSettings:
    # A run ends once this many steps have not cut the least error by `contraction`.
    patience: int
    # The first share of the Hessian's typical diagonal that is added to it.
    first_damping: float
    # A step uses this share of the proximal weights times the error, but no less than the least.
    proximal_share: float
    least_proximal_share: float = 1e-7
    contraction: float = 0.3

    def contracting(self, errors: list[float]) -> bool:
        earlier, recent = errors[: -self.patience], errors[-self.patience :]
        return not earlier or (
            min(earlier) > 1e-16 and min(recent) < self.contraction * min(earlier)
        )

    def share(self, error: float) -> float:
        return max(self.proximal_share * min(error, 1.0), self.least_proximal_share)


CURVED = NewtonSettings(patience=10, first_damping=1e-2, proximal_share=1e-2)
# Coordinates with no curvature have first to find their bounds and kinks.
WITH_SLACKS = NewtonSettings(patience=10, first_damping=1.0, proximal_share=3e-3)
CROSSOVER = NewtonSettings(patience=3, first_damping=1e-4, proximal_share=1e-3)
