"""The planted sparse quadratic of Cichocki and Tempesta (arXiv:2603.08651), and one run on it."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.fft import dct, idct

from cvxkl import mirror

MARGIN = 1e-3  # the paper gives a range, 1e-4 to 1e-3

METHODS: dict[str, dict[str, Any]] = {
    "DMD": {"rule": "dmd", "link": mirror.Tsallis(0.25), "step": 1.0},
    "GEG": {"rule": "geg", "link": mirror.Tsallis(0.25), "step": 1.0},
    "EG": {"rule": "eg", "step": 1.0},
    "Default": {},
}


class PlantedProblem:
    """A quadratic whose minimiser on the simplex is uniform on a random support."""

    def __init__(self, n: int, support_size: int, condition: float, seed: int) -> None:
        rng = np.random.default_rng(seed)
        self.seed = seed
        self.signs = rng.choice([-1.0, 1.0], n)
        self.order = rng.permutation(n)
        self.eigenvalues = np.geomspace(1.0, 1 / condition, n)
        self.support = rng.choice(n, support_size, replace=False)
        self.minimiser = np.zeros(n)
        self.minimiser[self.support] = 1 / support_size
        self.linear = np.where(self.minimiser > 0, 0.0, MARGIN) - self.multiply(self.minimiser)

    def multiply(self, x: np.ndarray) -> np.ndarray:
        spectrum = dct((self.signs * x)[self.order], norm="ortho")
        product = np.empty_like(x)
        product[self.order] = idct(self.eigenvalues * spectrum, norm="ortho")
        return self.signs * product

    def __call__(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        product = self.multiply(x)
        return x @ (product / 2 + self.linear), product + self.linear

    def overlap(self, x: np.ndarray) -> float:
        """Intersection over union (IoU) of the support with as many of the largest weights."""
        size = self.support.size
        largest = np.argpartition(x, -size)[-size:]
        shared = np.count_nonzero((self.minimiser[largest] > 0) & (x[largest] > 0))
        return shared / (2 * size - shared)


@dataclass(frozen=True)
class Trace:
    """What each call would have shown without noise."""

    gaps: np.ndarray  # Frank-Wolfe, relative to the first
    primal_gaps: np.ndarray  # the value less the minimum (equation 54)
    overlaps: np.ndarray  # only under noise


def run(
    problem: PlantedProblem,
    options: dict[str, Any],
    budget: int,
    snr_db: float | None = None,
    tol: float = 0.0,
) -> Trace:
    """Descend from uniform weights: to `tol` or for the whole budget."""
    n = problem.minimiser.size
    noise = np.random.default_rng([problem.seed, 1])
    gaps, values, overlaps = [], [], []

    def observed(x: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = problem(x)
        gaps.append(x @ (gradient - gradient.min()))
        values.append(value)
        if snr_db is None:
            return value, gradient
        overlaps.append(problem.overlap(x))
        deviation = np.sqrt(np.mean(gradient**2)) * 10 ** (-snr_db / 20)
        return value, gradient + deviation * noise.standard_normal(n)

    mirror.minimize(observed, np.full(n, 1 / n), tol=tol, max_iters=budget, **options)
    least = problem(problem.minimiser)[0]
    series = np.divide(gaps, gaps[0]), (np.array(values) - least) / max(1, abs(least)), overlaps
    return Trace(*(np.array(one[: budget + 1]) for one in series))
