"""How many nonlinear limits a model can afford. Each holds a dense row of weights."""

_FEW, _MANY, _MOST_LOADS = 20, 300, 2e7


def fit_in_memory(limits: int, n: int) -> bool:
    return limits <= _FEW or limits * n <= _MOST_LOADS


def beat_sparse_rows(limits: int, n: int) -> bool:
    """Whether they cost less than a sparse row or two for each of the `n` coordinates."""
    return limits <= _MANY and fit_in_memory(limits, n)
