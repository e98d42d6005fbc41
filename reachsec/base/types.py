"""The type aliases that the whole package uses, and the machine epsilon."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]

# The names of the entries of a vector, such as the plant's states, in their order.
Labels: TypeAlias = tuple[str, ...]

# One entry of such a vector, given by its index or by its label.
Signal: TypeAlias = int | str

# One entry, or several.
SignalKeys: TypeAlias = Signal | Sequence[Signal]

# A pair (low, high) as a user writes it, with None for an end that is not bounded.
Interval: TypeAlias = Sequence[float | None]

# The gap between 1 and the next number in double precision, which is about 2.2e-16.
EPS = float(np.finfo(float).eps)
