"""Linear functions of named vectors, so that equations can be written as they are in a book."""

import itertools
from collections.abc import Mapping

import numpy as np

from reachsec.base.types import Array
from reachsec.numerics.matrices import product

# A sum that is this small beside its terms was meant to cancel. That holds in any units.
CANCELLED = 1e-13
# An algebraic loop whose gain is this close to 1 has no reliable solution.
SINGULAR_LOOP = 1e-9

Block = Array | float


class LinearMap:
    """The sum of ``blocks[name] @ name``, where a number stands for a multiple of the identity.

    What cancels to within `tolerance` is exactly zero, and a block of zeros is left out.
    """

    __array_ufunc__ = None  # makes NumPy hand ``M @ f`` to __rmatmul__

    def __init__(self, rows: int, blocks: Mapping[str, Block], tolerance: float = 0.0) -> None:
        self.rows, self.tolerance = rows, tolerance
        self.blocks = {
            name: M
            for name, M in blocks.items()
            if (M if isinstance(M, float) else np.count_nonzero(M))
        }

    @classmethod
    def variable(cls, name: str, size: int, tolerance: float = CANCELLED) -> "LinearMap":
        """A named vector itself."""
        return cls(size, {name: 1.0} if size else {}, tolerance)

    def __add__(self, other: "LinearMap") -> "LinearMap":
        if not other.blocks and other.tolerance <= self.tolerance:
            return self
        blocks, tolerance = dict(self.blocks), max(self.tolerance, other.tolerance)
        for name, M in other.blocks.items():
            if name not in blocks:
                blocks[name] = M
            elif isinstance(M, float) and isinstance(blocks[name], float):
                blocks[name] += M
            else:
                one, two = self.block(name), other.block(name)
                blocks[name] = _flushed(one + two, tolerance * abs(one))
        return LinearMap(self.rows, blocks, tolerance)

    def __sub__(self, other: "LinearMap") -> "LinearMap":
        return self + LinearMap(other.rows, {name: -M for name, M in other.blocks.items()})

    def __rmatmul__(self, M: Block) -> "LinearMap":
        blocks = {
            name: M * X
            if isinstance(X, float) or isinstance(M, float)
            else _flushed(M @ X, self.tolerance * (abs(M) @ abs(X)))
            for name, X in self.blocks.items()
        }
        return LinearMap(self.rows if isinstance(M, float) else len(M), blocks, self.tolerance)

    def block(self, name: str) -> Array:
        """One block as a matrix."""
        M = self.blocks[name]
        return M * np.eye(self.rows) if isinstance(M, float) else M

    def substituted(self, meanings: Mapping[str, "LinearMap"]) -> "LinearMap":
        """The function with some of its variables replaced by functions."""
        if not (names := [name for name in self.blocks if name in meanings]):
            return self
        kept = {name: M for name, M in self.blocks.items() if name not in meanings}
        total = LinearMap(self.rows, kept, self.tolerance)
        for name in names:
            total += self.blocks[name] @ meanings[name]
        return total

    def solved_for(self, name: str) -> "LinearMap":
        """x for which ``x = self``, where `name` is x. It raises LinAlgError if there is none."""
        if name not in self.blocks:
            return self
        gain, rest = self.block(name), self.substituted({name: LinearMap(self.rows, {})})
        if abs(np.linalg.eigvals(gain) - 1).min() < SINGULAR_LOOP:
            raise np.linalg.LinAlgError("the loop's gain has the eigenvalue 1")
        return np.linalg.inv(np.eye(self.rows) - gain) @ rest

    def over(self, layout: Mapping[str, int]) -> Array:
        """The matrix that acts on some stacked variables, by name and size. Others are zero."""
        parts = [
            self.block(name) if name in self.blocks else np.zeros((self.rows, size))
            for name, size in layout.items()
        ]
        return np.hstack(parts) if parts else np.zeros((self.rows, 0))

    def __call__(self, values: Mapping[str, Array], columns: int) -> Array:
        """A new array of the value, for variables with as many columns. Missing ones are zero."""
        total = None
        for name, M in self.blocks.items():
            if (x := values.get(name)) is None:
                continue
            if total is None:
                total = M * x if isinstance(M, float) else product(M, x)
            else:
                total += (x if M == 1 else M * x) if isinstance(M, float) else product(M, x)
        return np.zeros((self.rows, columns)) if total is None else total


def unstacked(stacked: Array, layout: Mapping[str, int]) -> dict[str, Array]:
    """The rows that belong to each of some stacked variables."""
    ends = itertools.accumulate(layout.values())
    return {
        name: stacked[end - size : end]
        for (name, size), end in zip(layout.items(), ends, strict=True)
    }


def _flushed(M: Array, floor: Array) -> Array:
    M[abs(M) < floor] = 0
    return M
