"""Linear functions of named vectors, so that equations can be written as they are in a book.

With ``x = LinearMap.variable("x", n)`` and ``u = LinearMap.variable("u", k)``, the expression
``F @ x + G @ u`` is a `LinearMap` that holds F under the name "x" and G under "u". Such functions
can be added, substituted into each other, evaluated, and written out as one matrix.

A variable that a function depends on can never be left out by accident. Evaluating the function
without it, or writing the function as a matrix without it, is an error. To make a variable zero,
say so: pass None for its value, or call `LinearMap.without`.
"""

from collections.abc import Mapping
from typing import TypeAlias

import numpy as np

from reachsec.base.types import Array
from reachsec.errors import ReachsecError
from reachsec.numerics.matrices import product

# A matrix, or a number that stands for that multiple of the identity.
Block: TypeAlias = Array | float
# The name and the size of each of some variables, in the order in which they are stacked.
Layout: TypeAlias = Mapping[str, int]

# A sum that is this small beside its terms was meant to cancel. That holds in any units.
CANCELLED = 1e-13
# An algebraic loop whose gain is this close to 1 has no reliable solution.
SINGULAR_LOOP = 1e-9


class LinearMap:
    """The function that sums ``blocks[name] @ name`` over its variables.

    Attributes
    ----------
    rows : int
        The size of the function's value.
    blocks : dict
        For each variable that the function depends on, its matrix, as (rows, size of the
        variable). A block of zeros is not kept.
    tolerance : float
        An entry of a sum or a product that is below this share of its terms becomes exactly zero.
        Without that, rounding would couple a signal to an unstable mode that it does not see.
    """

    # This makes NumPy hand ``matrix @ function`` to __rmatmul__.
    __array_ufunc__ = None

    def __init__(self, rows: int, blocks: Mapping[str, Block], tolerance: float = 0.0) -> None:
        self.rows = rows
        self.tolerance = tolerance
        self.blocks = {name: block for name, block in blocks.items() if not _is_zero(block)}

    @classmethod
    def variable(cls, name: str, size: int, tolerance: float = CANCELLED) -> "LinearMap":
        """Return the function whose value is the named vector itself."""
        blocks = {name: 1.0} if size else {}
        return cls(size, blocks, tolerance)

    @classmethod
    def zero(cls, rows: int) -> "LinearMap":
        """Return the function whose value is always zero."""
        return cls(rows, {})

    def __add__(self, other: "LinearMap") -> "LinearMap":
        if not other.blocks and other.tolerance <= self.tolerance:
            return self
        tolerance = max(self.tolerance, other.tolerance)
        blocks = dict(self.blocks)
        for name, added in other.blocks.items():
            if name not in blocks:
                blocks[name] = added
            elif isinstance(added, float) and isinstance(blocks[name], float):
                blocks[name] += added
            else:
                term = self.block(name)
                blocks[name] = _flush(term + other.block(name), tolerance * abs(term))
        return LinearMap(self.rows, blocks, tolerance)

    def __sub__(self, other: "LinearMap") -> "LinearMap":
        negated_blocks = {name: -block for name, block in other.blocks.items()}
        return self + LinearMap(other.rows, negated_blocks)

    def __rmatmul__(self, left: Block) -> "LinearMap":
        blocks = {}
        for name, block in self.blocks.items():
            if isinstance(left, float) or isinstance(block, float):
                blocks[name] = left * block
            else:
                size_of_terms = abs(left) @ abs(block)
                blocks[name] = _flush(left @ block, self.tolerance * size_of_terms)
        rows = self.rows if isinstance(left, float) else len(left)
        return LinearMap(rows, blocks, self.tolerance)

    def block(self, name: str) -> Array:
        """Return the matrix of a variable that the function depends on, as (rows, its size)."""
        block = self.blocks[name]
        if isinstance(block, float):
            return block * np.eye(self.rows)
        return block

    def without(self, *names: str) -> "LinearMap":
        """Return the function with the named variables held at zero."""
        kept = {name: block for name, block in self.blocks.items() if name not in names}
        return LinearMap(self.rows, kept, self.tolerance)

    def substituted(self, meanings: Mapping[str, "LinearMap"]) -> "LinearMap":
        """Return the function with each variable in `meanings` replaced by its function there."""
        replaced_names = [name for name in self.blocks if name in meanings]
        if not replaced_names:
            return self
        total = self.without(*replaced_names)
        for name in replaced_names:
            total += self.blocks[name] @ meanings[name]
        return total

    def solved_for(self, name: str) -> "LinearMap":
        """Solve the equation ``name = self``, and return `name` as a function of the rest.

        This closes an algebraic loop. It raises `numpy.linalg.LinAlgError` if there is no solution.
        """
        if name not in self.blocks:
            return self
        loop_gain = self.block(name)
        if abs(np.linalg.eigvals(loop_gain) - 1).min() < SINGULAR_LOOP:
            raise np.linalg.LinAlgError("the loop's gain has the eigenvalue 1")
        return np.linalg.inv(np.eye(self.rows) - loop_gain) @ self.without(name)

    def derivative(self, layout: Layout) -> Array:
        """Return the derivative with respect to some stacked variables, as (rows, their size)."""
        parts = [np.zeros((self.rows, 0))]
        for name, size in layout.items():
            if name in self.blocks:
                parts.append(self.block(name))
            else:
                parts.append(np.zeros((self.rows, size)))
        return np.hstack(parts)

    def over(self, layout: Layout) -> Array:
        """Return the whole function as a matrix on the stacked variables, as (rows, their size).

        Unlike `derivative`, it is an error if the function depends on any other variable.
        """
        for name in self.blocks:
            if name not in layout:
                raise left_out(name)
        return self.derivative(layout)

    def __call__(self, values: Mapping[str, Array | None], columns: int) -> Array:
        """Return the function's value in a new array, as (rows, columns).

        `values` holds each variable as (its size, columns), or None for one that is zero.
        """
        total = None
        for name, block in self.blocks.items():
            if name not in values:
                raise left_out(name)
            value = values[name]
            if value is None:
                continue
            if not isinstance(block, float):
                term = product(block, value)
            elif block == 1 and total is not None:
                term = value
            else:
                term = block * value
            if total is None:
                total = term
            else:
                total += term
        if total is None:
            return np.zeros((self.rows, columns))
        return total


def left_out(name: str) -> ReachsecError:
    """Return the error for a variable that has no value. It means a fault in the package."""
    return ReachsecError(
        f"internal error: {name!r} was left out of an equation that depends on it. It is not "
        "taken as zero, as a bound could then be too small"
    )


def unstacked(stacked: Array, layout: Layout) -> dict[str, Array]:
    """Return a view of the rows of `stacked` that belong to each variable, by name."""
    parts = {}
    first_row = 0
    for name, size in layout.items():
        parts[name] = stacked[first_row : first_row + size]
        first_row += size
    return parts


def _is_zero(block: Block) -> bool:
    if isinstance(block, float):
        return block == 0
    return not np.count_nonzero(block)


def _flush(matrix: Array, floor: Array) -> Array:
    """Set the entries that are below their floor to zero, in place, and return the matrix."""
    matrix[abs(matrix) < floor] = 0
    return matrix
