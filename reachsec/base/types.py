"""Type names and constants used throughout."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Labels: TypeAlias = tuple[str, ...]
Signal: TypeAlias = int | str
SignalKeys: TypeAlias = Signal | Sequence[Signal]
Interval: TypeAlias = Sequence[float | None]

EPS = float(np.finfo(float).eps)
