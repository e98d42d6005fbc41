"""What limit alarms add to a loop: further observers, and signals that must stay in a band."""

from typing import Any, NamedTuple

from reachsec.base.types import Array
from reachsec.models.loop import Band


class Watch(NamedTuple):
    """Some alarms, the gains of the observers that they add, and the bands of each."""

    alarms: tuple[Any, ...] = ()
    copies: tuple[Array, ...] = ()
    bands: tuple[tuple[Band, ...], ...] = ()
