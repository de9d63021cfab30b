"""How many nonlinear limits a model can afford. Each holds a dense row of weights."""

FEW_NONLINEAR_ROWS, MANY_NONLINEAR_ROWS = 20, 300
_MOST_LOADS = 2e7


def fit_in_memory(limits: int, n: int) -> bool:
    return limits <= FEW_NONLINEAR_ROWS or limits * n <= _MOST_LOADS


def beat_sparse_rows(limits: int, n: int) -> bool:
    """Whether they cost less than a sparse row or two for each of the `n` coordinates."""
    return limits <= min(100 + n / 50, MANY_NONLINEAR_ROWS) and fit_in_memory(limits, n)
