"""The unit in which a time is printed or drawn.

A sample time is in seconds. If it is True, and so unspecified, times are counted in samples.
"""


def time_unit(dt: float | bool) -> str:
    """Return the unit of every time for a plant with the sample time `dt`."""
    return "samples" if dt is True else "s"


def time_label(dt: float | bool, name: str = "time") -> str:
    """Return the name of a time with its unit, for an axis or for the heading of a column."""
    return f"{name} ({time_unit(dt)})"


def moment(time: float, dt: float | bool) -> str:
    """Return words for one instant of a run, such as "t = 2.5 s" or "sample 5"."""
    return f"sample {time:.0f}" if dt is True else f"t = {time:.9g} s"
