"""How the values of Variables map to weights, where a model's weights are an expression."""

from dataclasses import dataclass

import numpy as np

from cvxkl._model.arrays import Array


@dataclass(eq=False)
class Units:
    """A weight is `scale * (x - origin)`, as in `held + trade` or `multiply(price, shares)`."""

    origin: Array
    scale: Array

    def __getitem__(self, columns: Array) -> "Units":
        return Units(self.origin[columns], self.scale[columns])

    def weights(self, x: Array) -> Array:
        return self.scale * (x - self.origin)

    def moves(self, changes: Array | float) -> Array:
        """What changes the weights by so much. A column that weighs nothing stays."""
        return np.divide(changes, self.scale, np.zeros(len(self.scale)), where=self.scale > 0)
