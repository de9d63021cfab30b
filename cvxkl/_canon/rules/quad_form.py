"""A quadratic form is a sum of squares: of its entries if it is diagonal, or else of a root's."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxkl._canon.forms.affine import Affine
from cvxkl._canon.rules.atoms import SquareAtom
from cvxkl._canon.rules.roots import banded_root, square_root
from cvxkl._canon.walker import Walker
from cvxkl._clock import FLOP, keep_time
from cvxkl._expressions import operations as op
from cvxkl._expressions.nodes import diagonal_of, kind
from cvxkl._expressions.quoting import decline
from cvxkl._expressions.tape import Traced, Value, decide

_MOST_DENSE_SIDE = 8000


def quad_form(walker: Walker, node: Any) -> Affine:
    vector, middle = node.args
    if not walker.is_constant(middle):
        raise decline(node, "its matrix is a variable")
    form, sign = walker.read_linear(vector), _curvature(walker, node)
    if (diagonal := _diagonal(walker, middle, form.size)) is not None:
        if decide(lambda values: bool(np.min(sign * values) < 0), diagonal):
            raise decline(node, "its matrix is not semidefinite")
        _note_proof(walker, node, sign)
        return SquareAtom(walker.builder, form).form().scale(diagonal).total()
    matrix = walker.constants.value(middle)
    if (root := banded_root(matrix, sign)) is None:
        root = _dense_root(node, matrix, sign, form.size)
    if op.shape_of(root)[0] == form.size:
        _note_proof(walker, node, sign)
    return SquareAtom(walker.builder, form.premultiply(root)).form().total().scale(sign)


def _dense_root(node: Any, matrix: Value, sign: float, size: int) -> Value:
    if size > _MOST_DENSE_SIDE:
        raise decline(node, "its matrix is too large to factor in memory; use a factor model")
    # The root of a Parameter takes its eigenvectors.
    keep_time(FLOP * size**3 * (4 if type(matrix) is Traced else 1 / 3))
    root = square_root(op.multiply(sign, op.reshape(op.dense(matrix), (size, size))))
    if root is None:
        raise decline(node, "its matrix is not semidefinite")
    sparse = op.is_sparse(matrix) and np.count_nonzero(root) < 0.05 * root.size
    return sp.csc_array(root) if sparse else root


def _curvature(walker: Walker, node: Any) -> float:
    """1 if the form can only be convex, and -1 if it can only be concave."""
    if kind(middle := node.args[1]) == "constant" and middle.ndim == 2:
        return -1.0 if walker.constants.value(middle).diagonal().sum() < 0 else 1.0
    return 1.0 if node.is_atom_convex() else -1.0


def _note_proof(walker: Walker, node: Any, sign: float) -> None:
    """Only a Constant is judged by its entries. The DCP rules judge the rest by declaration."""
    if kind(node.args[1]) == "constant":
        walker.curvature.proven[node] = sign


def _diagonal(walker: Walker, node: Any, size: int) -> Any:
    """The diagonal of a matrix that has nothing else, or None."""
    while kind(node) == "wrap":
        node = node.args[0]
    if (vector := diagonal_of(node)) is not None:
        return walker.constants.flat(vector, (size,))
    matrix = walker.constants.value(node)
    if type(matrix) is Traced:
        return None
    if sp.issparse(matrix):
        stored = matrix.count_nonzero()
    else:
        matrix = matrix.reshape(size, size)
        stored = np.count_nonzero(matrix) if np.count_nonzero(matrix[0]) <= 1 else -1
    return matrix.diagonal() if stored == np.count_nonzero(matrix.diagonal()) else None
