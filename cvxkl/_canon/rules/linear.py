"""How CVXPY's affine atoms act on forms."""

from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxkl._canon.forms import affine, tables
from cvxkl._canon.forms.affine import Affine
from cvxkl._canon.forms.pieces import Entries
from cvxkl._canon.rules.running_sums import begins_with, is_triangle, recurrence, recurs, runs_along
from cvxkl._canon.walker import Rule, Walker
from cvxkl._expressions import operations as op
from cvxkl._expressions.evaluation import FAR
from cvxkl._expressions.nodes import REARRANGING, diagonal_of, kind
from cvxkl._expressions.quoting import decline, quote
from cvxkl._expressions.tape import Traced, Value, current, decide, record
from cvxkl._model.arrays import Array

_MOST_ENTRIES = 1e8
_MOST_PROBING = 2e9
# A product with a smaller matrix Variable is multiplied out at once.
_LARGE_TABLE = 2000


def _add(walker: Walker, node: Any) -> Affine:
    forms, rest = [], node.args
    for start, form in walker.named_sums.get(rest[0], ()):
        if start.shape == node.shape and begins_with(node, start):
            forms, rest = [form], rest[len(start.args) :]
            break
    return affine.add(forms + [walker.read(argument, node.shape) for argument in rest])


def _scaled(walker: Walker, node: Any) -> Affine:
    if not (found := _operand_and_factor(walker, node)):
        quotient = kind(node) == "divexpression"
        raise decline(
            node, "it divides by a variable" if quotient else "it multiplies two variables"
        )
    return walker.read(found[0], node.shape).scale(found[1])


def _operand_and_factor(walker: Walker, node: Any) -> tuple[Any, Value] | None:
    """Of a product or a quotient, entry by entry, if the factor is a constant."""
    quotient = kind(node) == "divexpression"
    factor_first = not quotient and walker.is_constant(node.args[0])
    operand, constant = node.args[::-1] if factor_first else node.args
    if not walker.is_constant(constant):
        return None
    factor = walker.constants.flat(constant, node.shape)
    return operand, op.divide(1.0, factor) if quotient else factor


def multiples(walker: Walker, node: Any) -> Iterator[tuple[Any, Value]]:
    """The node, and each expression that it only rescales, as multiples of the node.

    For `multiply(price, shares) / wealth`, the last is `shares`.
    """
    multiple: Value = 1.0
    while True:
        yield node, multiple
        found = kind(node) in ("multiply", "divexpression") and _operand_and_factor(walker, node)
        if not (found and found[0].shape == node.shape and decide(_invertible, found[1])):
            return
        node, multiple = found[0], op.divide(multiple, found[1])


def _invertible(factor: Any) -> bool:
    return bool(np.all((np.abs(factor) > 1e-100) & (np.abs(factor) < 1e100)))


def _rearrange(walker: Walker, node: Any) -> Affine:
    first = node.args[0]
    few = node.size < first.size and node.size * first.size <= _MOST_ENTRIES / 4
    few = few and kind(first) == "cumsum" and first.args[0].ndim == 1
    if few and not recurs(walker, walker.read(first.args[0]), node.size):
        # A few points of a distribution function need only their own rows.
        included = np.arange(first.size) <= walker.positions.sources(node)[:, None]
        return walker.read(first.args[0]).premultiply(included.astype(float))
    if len(node.args) == 1:
        joined = walker.read(first)
    else:
        uses = Counter(node.args)
        forms = {each: _copied(walker, each, count * each.size) for each, count in uses.items()}
        joined = affine.stack([forms[argument] for argument in node.args])
    return walker.builder.copies(joined, walker.positions.sources(node))


def _copied(walker: Walker, argument: Any, size: int) -> Affine:
    """The form of an argument from which so many entries will be made."""
    return walker.builder.for_copying(walker.read(argument), size)


def _cumsum(walker: Walker, node: Any) -> Affine:
    """A triangle of ones on each run along the axis, or a recurrence if there are many sums."""
    if not node.ndim or (node.axis is None and node.ndim > 1):
        return by_probing(walker, node)
    form, axis = walker.read(node.args[0]), node.axis or 0
    if sums := recurrence(walker, form, node.shape, axis):
        return sums
    runs, length = runs_along(walker, node.shape, axis), node.shape[axis]
    if node.size * length > _MOST_ENTRIES / 2:
        raise decline(node, "its matrix has too many entries to hold")
    if node.size == length:
        return form.premultiply(np.tri(length))
    rows, columns = (runs[..., places].ravel() for places in np.tril_indices(length))
    return form.apply(Entries(None, rows, columns, 1.0), node.size)


def _diagonal_matrix(walker: Walker, node: Any) -> Affine:
    """Place each entry, without ever listing the zeros."""
    form, side, k = walker.read(node.args[0]), node.shape[0], getattr(node, "k", 0)
    first = k if k >= 0 else -k * side
    return form.regroup(first + (side + 1) * np.arange(form.size), node.size)


def sum_by_axis(walker: Walker, node: Any, form: Affine) -> Affine:
    """Add up `form`, which has the shape of the node's argument, as the node's axis says."""
    size = node.size
    return form.total() if size == 1 else form.regroup(walker.positions.owners(node), size)


def _trace(walker: Walker, node: Any) -> Affine:
    square = node.args[0]
    if square.ndim != 2:
        return by_probing(walker, node)
    return walker.read(square).take(walker.positions.of(square.shape).diagonal().copy()).total()


def _matmul(walker: Walker, node: Any) -> Affine:
    left, right = node.args
    if left.ndim == 0 or right.ndim == 0:
        return _scaled(walker, node)
    if max(left.ndim, right.ndim) > 2:
        return by_probing(walker, node)
    on_left = walker.is_constant(left)
    factor, other = (left, right) if on_left else (right, left)
    if not walker.is_constant(factor):
        raise decline(node, "it multiplies two variables")
    if (scales := diagonal_of(factor)) is not None:
        own = np.indices(node.shape)[0 if on_left else -1].ravel()
        return walker.read(other).scale(op.take(walker.constants.flat(scales, scales.shape), own))
    matrix = walker.constants.value(factor)
    if factor.ndim == 1:
        matrix = op.reshape(matrix, (1, factor.size))
    elif not on_left:
        matrix = op.transpose(matrix)
    axis = 0 if on_left else -1
    if is_triangle(matrix) and (sums := recurrence(walker, walker.read(other), other.shape, axis)):
        return sums
    matrix = _sparse_if_it_pays(matrix)
    height, width = op.shape_of(matrix)
    if (vector := diagonal_of(other)) is not None:
        rows, columns, values = _listed(matrix)
        places = rows * width + columns if on_left else columns * height + rows
        diagonal = _copied(walker, vector, len(places))
        return diagonal.apply(Entries(None, places, columns, values), node.size)
    form = _copied(walker, other, node.size)
    if form.size == width:
        return form.premultiply(matrix)

    # A matrix variable: the same product for each of its columns (or rows).
    copies = form.size // width
    wide = isinstance(matrix, np.ndarray) and 2 * height <= width
    if wide and form.size >= _LARGE_TABLE and form.linear:
        factored = tables.product(matrix, form, on_left, walker.builder.n)
        if factored:
            return factored
    if not op.is_sparse(matrix) and tables.has_few_states(width, copies):
        return _state_by_state(walker, matrix, form, on_left)
    rows, columns, values = _listed(matrix)
    if len(rows) * copies > _MOST_ENTRIES:
        raise decline(node, "the product has too many entries to hold")
    each = np.arange(copies)
    if on_left:
        rows, columns = rows[:, None] * copies + each, columns[:, None] * copies + each
    else:
        rows, columns = rows[:, None] + each * height, columns[:, None] + each * width
    values = op.take(values, np.repeat(np.arange(len(rows)), copies))
    return form.apply(Entries(None, rows.ravel(), columns.ravel(), values), node.size)


def _state_by_state(walker: Walker, matrix: Value, form: Affine, on_left: bool) -> Affine:
    height, width = op.shape_of(matrix)
    copies, positions = form.size // width, walker.positions
    runs, places = (
        positions.of((size, copies)).T if on_left else positions.of((copies, size))
        for size in (width, height)
    )
    products = (form.take(run).premultiply(matrix) for run in runs)
    return affine.add([one.regroup(own, height * copies) for one, own in zip(products, places)])


def _listed(matrix: Value) -> tuple[Array, Array, Value]:
    if type(matrix) is Traced:
        rows, columns = np.indices(matrix.shape).reshape(2, -1)
        return rows, columns, op.reshape(matrix, (len(rows),))
    listed = sp.coo_array(matrix)
    return listed.row.astype(int), listed.col.astype(int), listed.data


def _sparse_if_it_pays(matrix: Value) -> Value:
    """Spot identities, diagonals and big indicator matrices that were given as dense arrays."""
    if not isinstance(matrix, np.ndarray):
        return sp.csc_array(matrix) if op.is_sparse(matrix) else matrix
    height, width = matrix.shape
    allowed = 0.05 * width if height >= 32 else 1
    if np.count_nonzero(matrix[height // 2, :4096]) > 2 * allowed and height < 32:
        return matrix
    if np.count_nonzero(matrix[:: -(-height // 8), :: -(-width // 512)]) > 0.5 * 8 * min(
        width, 512
    ):
        return matrix
    return sp.csc_array(matrix) if np.count_nonzero(matrix) <= max(allowed, 1) * height else matrix


def by_probing(walker: Walker, node: Any) -> Affine:
    """The general route: recover an affine atom's matrix by evaluating it on unit vectors."""
    values, forms = [], {}
    for i, argument in enumerate(node.args):
        if walker.is_constant(argument):
            values.append(frozen(node, op.dense(walker.constants.value(argument))))
        else:
            values.append(np.zeros(argument.shape))
            forms[i] = _copied(walker, argument, node.size)
    if sum(form.size * (form.size + node.size) for form in forms.values()) > _MOST_PROBING:
        raise decline(node, "it is too large for the general route for affine expressions")

    def evaluate() -> Array:
        return np.array(op.dense(node.numeric(values)), dtype=float).ravel()

    origin, parts, stored = evaluate(), [], 0
    for i, form in forms.items():
        rows, entries = [], []
        for j in range(form.size):
            values[i].flat[j] = FAR
            column = (evaluate() - origin) / FAR
            values[i].flat[j] = 0.0
            rows.append(np.flatnonzero(column))
            entries.append(column[rows[-1]])
            stored += len(rows[-1])
            if stored > _MOST_ENTRIES / 4:
                raise decline(node, "its matrix has too many entries to hold")
        starts = np.cumsum([0, *map(len, rows)])
        shape = (node.size, form.size)
        matrix = sp.csc_array((np.concatenate(entries), np.concatenate(rows), starts), shape=shape)
        parts.append(
            form.premultiply(matrix.toarray() if matrix.nnz > 0.2 * np.prod(shape) else matrix)
        )
    return affine.add(parts).shift(origin if origin.any() else 0.0)


def frozen(node: Any, value: Value) -> Array:
    """A value that is baked into the structure: a change re-reads it, and it has no derivative."""

    def refuse(*_: Any) -> Array:
        raise ValueError(
            f"cvxkl cannot differentiate the Parameter in `{quote(node)}`. "
            "Write that expression with `@` or `cp.multiply`."
        )

    if type(value) is Traced:
        value.tape.opaque.append(record(lambda v: v, value, jvp=refuse, vjp=refuse))
    return decide(np.asarray, value) if type(value) is Traced else current(value)


LINEAR_RULES: dict[str, Rule] = {
    "addexpression": _add,
    "negexpression": lambda walker, node: -walker.read(node.args[0]),
    "multiply": _scaled,
    "divexpression": _scaled,
    "mulexpression": _matmul,
    "sum": lambda walker, node: sum_by_axis(walker, node, walker.read(node.args[0])),
    "cumsum": _cumsum,
    "trace": _trace,
    **dict.fromkeys(("wrap", "conj", "real"), lambda walker, node: walker.read(node.args[0])),
    **dict.fromkeys(REARRANGING, _rearrange),
    "diag_vec": _diagonal_matrix,
}
