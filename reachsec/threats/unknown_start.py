"""Bounds for a loop that need not be in the linear loop's steady state when an attack begins.

`start.py` says which loops these are. Their bounds rest on one fact: an attack with no end may wait
for as long as it likes. So its bound covers all that came before any later attack, and holds at
every sample of that one, wherever it starts.

Under an unknown controller, the commands are a bounded input. The endless bound is that of the
plant under them, within the limit alarms that no attacked sensor reaches. It needs no detector.
That does not hold for the estimation error, which forged readings move. On the model, the `Study`
bounds it by its own dynamics. On a true plant it has no bound.

A loop that is clipped in service has the endless bound of its clipped loop. It may also have a
tighter one for each sample, from a wider start. There the excess that each clip has added in the
past is one more input in an interval, which the steady hulls of the attack-free loop give.
"""

import contextlib
import functools
import math
from collections.abc import Callable, Sequence

import numpy as np

from reachsec.base.immutable import Immutable, cached, replaced
from reachsec.base.types import Array
from reachsec.errors import SolverError, UnboundedSetError
from reachsec.models.bounded_inputs import FREE_COMMANDS, free_commands
from reachsec.models.loop import Band, Loop, alarm_estimate
from reachsec.models.service import past_of
from reachsec.models.signals import Row
from reachsec.sets.support.adjoint import adjoints
from reachsec.sets.support.reach import LeastBound, Peak, Reach, lower_in_place
from reachsec.sets.support.searched import reaches
from reachsec.threats.attacked_loop import AttackedLoop, GaussianNoise, InputSets
from reachsec.threats.saturation.bounds import (
    COMMAND_SHARE,
    Saturation,
    at_share_of_risk,
    plant_alone,
    reaches_within_ranges,
)
from reachsec.threats.threat import Threat


class IndirectReach(Reach):
    """A reach that has only outer bounds, and takes its attacks from another system.

    Parameters
    ----------
    horizon
        The last sample that counts, or None for all time.
    by_sample
        Reaches that bound the signal at each sample.
    endless
        Reaches whose peak bounds the signal at every sample, though their curves do not.
    attacks_past
        It takes a level, and returns the reach of a system that can do no more than the real loop,
        but enough to pass that level if the real loop can.
    obstacle
        A clause, for a message, that says why there may be no finite bound.
    """

    def __init__(
        self,
        horizon: int | None,
        by_sample: Sequence[Reach],
        endless: Sequence[Reach],
        attacks_past: Callable[[float], Reach],
        obstacle: str,
    ) -> None:
        self.horizon = horizon
        self._by_sample = LeastBound(tuple(by_sample))
        self._endless = LeastBound(tuple(endless))
        self._attacks_past = attacks_past
        self._obstacle = obstacle

    def with_outer_bounds(self, reaches: Sequence[Reach], constant: float = math.inf) -> Reach:
        """Return the same reach, with more reaches and a number among its bounds."""
        return replaced(self, _by_sample=self._by_sample.including(reaches, constant))

    @property
    def is_exact(self) -> bool:
        """False, since no attack is known to attain an outer bound."""
        return False

    @property
    def obstacle(self) -> str:
        """A clause, for a message, that says why the reach does not settle."""
        return self._obstacle

    @property
    def settles(self) -> bool:
        """Whether the reach has no horizon, and yet is bounded."""
        return self.horizon is None and self.peak.bound < math.inf

    @property
    @cached
    def ceiling(self) -> float:
        """The least of the bounds that are the same at every sample."""
        endless_peak = self._endless.least_or_constant(lambda reach: reach.peak.bound)
        return min(endless_peak, self._by_sample.constant)

    @property
    @cached
    def rough(self) -> float:
        """The least bound over all the samples that takes no search."""
        all_bounds = self._by_sample.including(self._endless.reaches, math.inf)
        return all_bounds.least_or_constant(lambda reach: reach.rough)

    @property
    @cached
    def peak(self) -> Peak:
        """The least peak of any bound. It names no sample to aim at."""
        highest = self._by_sample.least_or_constant(lambda reach: reach.peak.bound)
        return Peak(min(highest, self.ceiling), None)

    def curve(self, steps: int) -> Array:
        """Return a bound at each of the samples 0 to `steps`, and refuse one that is infinite."""
        curve = np.full(steps + 1, self.ceiling)
        for reach in self._by_sample.reaches:
            with contextlib.suppress(SolverError):
                lower_in_place(curve, reach.curve(steps))
        if not np.isfinite(curve).all():
            raise UnboundedSetError(f"the reach is infinite from the start, as {self.obstacle}")
        return curve

    def first_above(self, level: float) -> float:
        """Return a sample before which the signal cannot pass a level, or inf if it never can."""
        if self.peak.bound <= level:
            return math.inf
        crossings = [0.0]
        for reach in self._by_sample.reaches:
            with contextlib.suppress(SolverError):
                crossings.append(reach.first_above(level))
        return max(crossings)

    def settling(self, shortfall: float, most: int) -> int:
        """Return the samples in which an attack nearly settles."""
        return self.for_attacks(math.inf).settling(shortfall, most)

    @cached
    def for_attacks(self, level: float, /) -> Reach:
        """Return the reach that gives attacks up to the bound, or else past a level."""
        bound = self.peak.bound
        aim = bound if bound < math.inf else level
        return self._attacks_past(aim).with_outer_bounds([], bound)


class UnknownController(Immutable):
    """The loop under any commands that stay within their ranges and raise no limit alarm.

    The arguments are as for `Saturation`.
    """

    def __init__(self, threat: Threat, loop: Loop, sets: InputSets, of: str) -> None:
        self._threat = threat
        self._loop = loop
        self._sets = sets
        self._of = of

    def reaches(self, rows: Sequence[Row], steps: int | None) -> list[Reach]:
        """Return how far each signal reaches upwards, up to the sample `steps` or for all time."""
        row_reaches: list[Reach] = []
        for row in rows:
            endless = self._endless_reaches(row)
            attacks_past = functools.partial(self._attacks_past, row, steps)
            row_reaches.append(IndirectReach(steps, [], endless, attacks_past, self._obstacle))
        return row_reaches

    def _endless_reaches(self, row: Row) -> list[Reach]:
        """Return reaches whose peaks bound a signal at every sample. There may be none."""
        if self._of == "error":
            # The loop without its detector has honest readings, and so too small an error.
            return []
        endless = reaches_within_ranges(self._without_detector, row, None)
        if self._sets.bands:
            # A search under the bands may end above what the ranges alone give.
            alone = plant_alone(self._threat, self._sets.noise, self._threat.ranges)
            endless += reaches_within_ranges(alone, row, None)
        return endless

    @property
    def _obstacle(self) -> str:
        """A clause, for a message, that says why there may be no finite bound."""
        if self._of == "state":
            return (
                "the controller is unknown, and neither an input_range nor a limit alarm holds its "
                "commands back enough"
            )
        if self._threat.true_plants:
            return "the controller is unknown, and on a true plant its commands move the error"
        return "the attack can move the error without end"

    def enclosures_with_horizons(self) -> list[tuple[AttackedLoop, int | None]]:
        """Return the endless loop without its detector, unless the commands have an open side."""
        if self._threat.has_open_commands:
            return []
        return [(self._without_detector, None)]

    @property
    @cached
    def _without_detector(self) -> AttackedLoop:
        """The loop in which forged readings play no part, as the commands are free anyway."""
        bands = [band for band in self._sets.bands if not self._reads_attacked_sensor(band)]
        sets = InputSets(attack=None, noise=self._sets.noise, bands=bands)
        return self._threat.attacked_loop(sets, self._loop, self._of)

    def _reads_attacked_sensor(self, band: Band) -> bool:
        """Return whether a band watches a forged reading, or an estimate that rests on one."""
        readers = {"estimate": self._loop.L}
        for index, observer in enumerate(self._loop.alarm_observers):
            readers[alarm_estimate(index)] = observer.gain
        if "reading" in band.signal.blocks:
            readers["reading"] = band.signal.block("reading")
        weights = [readers[name] for name in band.signal.blocks if name in readers]
        return any(matrix[:, self._threat.attacked].any() for matrix in weights)

    # An open side of a range is closed where its input alone could pass a level this many times,
    OVERREACH = 10.0
    # within this many samples.
    SAMPLES_TO_PASS = 1000

    def _attacks_past(self, row: Row, steps: int | None, level: float) -> Reach:
        """Return the reach under commands whose ranges are finite, but wide enough for a level."""
        ranges = self._threat.ranges
        if self._threat.has_open_commands:
            if level == math.inf:
                raise UnboundedSetError(
                    "larger commands always take the signal further, as the controller is unknown; "
                    "close both sides of every input_range, or add a limit alarm"
                )
            effects = self._effects_of_commands(row, steps)
            widths = np.divide(abs(level), effects, out=np.zeros_like(effects), where=effects > 0)
            wide_ranges = self.OVERREACH * np.outer(widths, [-1, 1])
            ranges = np.where(np.isfinite(ranges), ranges, wide_ranges)
        dynamics = self._under_commands(ranges)
        system = dynamics.seen_through(dynamics.of_rows([row]))
        (reach,) = reaches(system, np.eye(1), steps)
        return reach

    def _effects_of_commands(self, row: Row, steps: int | None) -> Array:
        """Return how far each command takes a signal if it moves by at most 1, as (inputs,)."""
        input_count = self._threat.model.ninputs
        dynamics = self._under_commands(np.tile([-1.0, 1.0], (input_count, 1)))
        (functional,) = dynamics.functionals(dynamics.of_rows([row]))
        lag_count = self.SAMPLES_TO_PASS if steps is None else min(steps, self.SAMPLES_TO_PASS)
        with np.errstate(all="ignore"):
            chunks = adjoints(dynamics.system, functional, lag_count)
            gains = np.vstack([chunk.gains for chunk in chunks])
        summed_gains = np.nan_to_num(abs(gains).sum(axis=0))
        on_inputs = dynamics.functionals(dynamics.ports[FREE_COMMANDS])[:, -len(summed_gains) :]
        return on_inputs @ summed_gains

    def _under_commands(self, ranges: Array) -> AttackedLoop:
        """Return the loop under attack, with the commands in some finite ranges."""
        others = [port for port in self._loop.bounded_inputs if port.name != FREE_COMMANDS]
        commands = free_commands(self._threat.model, ranges)
        loop = self._loop.changed(bounded_inputs=[*others, commands])
        return self._threat.attacked_loop(self._sets, loop, self._of)


class ClippedInService(Immutable):
    """The loop whose commands the disturbances or set points can clip before the attack.

    It is built from the threat, and from its clipped loop with the linear loop's start.
    """

    def __init__(self, threat: Threat, from_linear_start: Saturation) -> None:
        self._threat = threat
        self._from_linear_start = from_linear_start
        assert isinstance(from_linear_start.sets.noise, GaussianNoise)
        self._noise = from_linear_start.sets.noise

    def reaches(self, rows: Sequence[Row], steps: int | None) -> list[Reach]:
        """Return how far each signal reaches upwards, up to the sample `steps` or for all time."""
        obstacle = (
            "the disturbances or set points can clip a command before the attack, and the loop "
            "cannot be shown to stay bounded then; narrow them, or widen the input_range"
        )
        endless = self._from_linear_start.reaches(rows, None)
        # The ranges hold before the attack too, so the plant alone needs no unclipped past.
        without_past = self._from_linear_start.under_noise(self._noise._replace(past=None))
        row_reaches: list[Reach] = []
        for row, endless_reach in zip(rows, endless, strict=True):
            for_all_time = [endless_reach, *without_past.reaches_of_plant_alone(row, None)]
            by_sample = []
            if self._from_wide_start is not None:
                with contextlib.suppress(SolverError):
                    by_sample = self._from_wide_start.reaches([row], steps)
            attacks_past = functools.partial(self._attacks, row, steps)
            reach = IndirectReach(steps, by_sample, for_all_time, attacks_past, obstacle)
            row_reaches.append(reach)
        return row_reaches

    def enclosures_with_horizons(self) -> list[tuple[AttackedLoop, int | None]]:
        """Return the enclosures from the wide start, and the endless ones from the linear start."""
        horizon = self._threat.horizon
        enclosures: list[tuple[AttackedLoop, int | None]] = []
        if self._from_wide_start is not None and horizon is not None:
            with contextlib.suppress(SolverError):
                enclosures += [
                    (loop, horizon) for loop in self._from_wide_start.enclosures(horizon)
                ]
        enclosures += [(loop, None) for loop in self._from_linear_start.enclosures(None)]
        return enclosures

    def _attacks(self, row: Row, steps: int | None, level: float) -> Reach:
        """Return the reach from the linear loop's start, which serves for every level."""
        (reach,) = self._from_linear_start.reaches([row], steps)
        return reach

    @property
    @cached
    def _from_wide_start(self) -> Saturation | None:
        """The loop from a start that holds the real one, or None if no such start is found."""
        noise = self._noise
        unattacked = self._threat.before_attack
        loop = unattacked.loop
        # The hulls hold by induction from any start within them, so that start needs no past.
        honest_sets = InputSets(attack=None, noise=GaussianNoise(noise.radius, loop.running_start))
        excesses = Saturation(unattacked, loop, honest_sets, "state").excess_ranges(None)
        if excesses is None:
            return None

        ranges = np.zeros_like(self._threat.ranges)
        for index, interval in excesses.items():
            ranges[index] = interval
        excess = replaced(free_commands(self._threat.model, ranges), name="excess")
        in_service = self._threat.loop.before_attack()
        past = past_of(in_service, [*in_service.bounded_inputs, excess])
        # The hulls of the past have taken their own share of the risk.
        wide_noise = at_share_of_risk(noise, 1 - COMMAND_SHARE)._replace(past=past)
        return self._from_linear_start.under_noise(wide_noise)
