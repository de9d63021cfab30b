"""Noticing that a problem's data have been edited in place since it was canonicalised."""

import zlib
from typing import Any

import numpy as np

from cvxkl._expressions import operations as op
from cvxkl._model.arrays import Array

_WEIGHTS = np.random.default_rng(0).uniform(1.0, 2.0, 1024)
# An array of up to this many entries is faster to copy and compare.
_COPIED = 1 << 15


def checksums(constants: list[Any], variables: list[Any]) -> list[Any]:
    """A summary of all that can be edited, other than the values of Parameters."""
    found = [_checksum(constant.value) for constant in constants]
    for variable in variables:
        attributes = [item for item in variable.attributes.items() if item[1] is not False]
        found.append(_checksum([variable.bounds, attributes]))
    return found


def _checksum(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        flat = np.ravel(value, "K")
        if flat.size <= _COPIED:
            return flat.tobytes()
        return _of_matrix(flat) if value.ndim > 1 and flat.dtype == float else zlib.crc32(flat.data)
    if isinstance(value, list | tuple):
        return list(map(_checksum, value))
    if value is None or isinstance(value, str):
        return value
    if op.is_sparse(value):
        value = value if value.format in ("csc", "csr") else value.tocsr()
        return _checksum([value.data[:, None], value.indices, value.indptr])
    # In a set an expression is compared by identity, where `==` would build a constraint.
    return {value}


def _of_matrix(entries: Array) -> int:
    """A CRC of so much data would take a third of a re-solve, so weighted sums go first.

    Sums of the bit patterns see the smallest change. They can miss a pair of changes in sign or
    exponent, which sums of the numbers see.
    """
    cut = len(entries) - len(entries) % len(_WEIGHTS)
    runs = entries[:cut].reshape(-1, len(_WEIGHTS))
    bits = np.einsum("ij,j", runs.view(np.uint64), _WEIGHTS.view(np.uint64) | np.uint64(1))
    return zlib.crc32(np.concatenate([bits.view(float), runs @ _WEIGHTS, entries[cut:]]).data)
