"""Scenarios on a mix of funds, written on the few funds instead of on their many names."""

from dataclasses import replace

from cvxkl._canon.forms.affine import Affine, add
from cvxkl._canon.forms.pieces import Dense, Piece

# A step on a smaller matrix costs little, and takes its scales better from the names.
_LARGE = 30_000


class Mixtures:
    """The auxiliary coordinates that dense matrices make of fewer others."""

    def __init__(self) -> None:
        self._forms: dict[tuple[int, int], Affine] = {}

    def note(self, columns: slice, form: Affine) -> None:
        if form.stored < form.size**2 and all(isinstance(one, Dense) for one in form.pieces):
            self._forms[columns.start, columns.stop] = form

    def through(self, form: Affine) -> Affine:
        """The same rows, with each tall matrix on a mixture multiplied through to its funds.

        Only rows with a slack are. Any other is a limit that the funds may all but meet, and
        its tolerance has to stay a share of the names' own sum.
        """
        if not self._forms:
            return form
        if all(isinstance(one, Dense) or one.stored < form.size for one in form.pieces):
            return form
        parts = [self._product(piece, form.size) for piece in form.pieces]
        rest = [piece for piece, part in zip(form.pieces, parts) if part is None]
        if len(rest) == len(parts):
            return form
        return add([Affine(form.size, rest, form.offset), *filter(None, parts)])

    def _product(self, piece: Piece, size: int) -> Affine | None:
        if not (isinstance(piece, Dense) and isinstance(piece.columns, slice)):
            return None
        mixture = self._forms.get((piece.columns.start, piece.columns.stop))
        if mixture is None or piece.stored <= max(2 * mixture.stored, _LARGE):
            return None
        return mixture.apply(replace(piece, columns=slice(0, mixture.size)), size)
