"""A search by simulation for the steady offsets at which a detector alarms most.

The longest offset need not be the worst. A test may watch each sensor by itself, or only one sign,
and the noise of a correlated residual builds up more in some directions than in others.

To count alarms at many offsets would take too long. So an offset gets a *score*: the mean peak of
the statistic in a short run, in which nothing alarms. All offsets are scored on the same noise. A
*race* finds the best of many, by giving more trials to fewer of them in each round. With many
disturbances the leaders then *climb*, by moving some disturbances to their other ends.

The peak of a short run ranks offsets as a frequent alarm would. A rarer one may rank them
otherwise, so the search is repeated with weaker and with stronger noise. Its winners are the
*suspects*, whose real alarm rates decide.
"""

import itertools

import numpy as np

from reachsec.base.types import Array
from reachsec.detectors.evaluation import RunnableDetector
from reachsec.detectors.nominal_residual import AttackFreeResidual
from reachsec.detectors.offsets import SteadyOffsets
from reachsec.detectors.tuning import SEED, TRIALS

# A short run has this many samples, so its peak is about three standard deviations of the noise.
RUN_LENGTH = 300

# The noise is scaled by each of these. The last takes that peak as far out as a rate of 1e-8 is.
NOISE_SCALES = (1.0, 0.5, 1.4, 2.0)

# Up to this many corners all enter the race. Of more, only some do, and the leaders climb.
ENTRANTS = 64


def suspects(
    detector: RunnableDetector, source: AttackFreeResidual, offsets: SteadyOffsets, scores: Array
) -> list[Array]:
    """Return a few offsets, each as (sensors,), among which the detector's worst is expected.

    The detector's threshold must be out of reach, and the source must have no offset of its own.
    `scores` is the matrix that takes ζ to each sensor's rᵢ / σᵢ. Only the corners and the
    operating point are tried.
    """
    samples = source.samples(TRIALS // 2, np.random.default_rng([SEED, 4]))
    noise = np.array(list(itertools.islice(samples, RUN_LENGTH)))
    corners = offsets.spread_corners(ENTRANTS)
    has_every_corner = 2 ** len(offsets.ranges) <= ENTRANTS
    if not has_every_corner:
        along_sensors = offsets.corners_along(np.vstack([scores, -scores]))
        corners = np.vstack([offsets.long_corners[:ENTRANTS], along_sensors, corners])
        corners = np.unique(corners, axis=0)

    winners: list[Array] = []
    for scale in NOISE_SCALES:
        judge = _Judge(detector, scale * noise)
        finalists = corners[judge.leaders(offsets.at(corners))]
        if not has_every_corner:
            finalists = np.array([_climbed(judge, offsets, corner) for corner in finalists])
        # An earlier winner comes first, so that it wins a tie.
        final = np.vstack([*winners, offsets.at(finalists), np.zeros(len(scores))])
        best = int(np.argmax(judge.scores(final, TRIALS)))
        if best >= len(winners):
            winners.append(final[best])
    return winners


# A round of a race has about this many trials in all, and the race ends with this many leaders.
ROUND_TRIALS = 2048
LEADERS = 3


class _Judge:
    """Scores offsets, given as (count, sensors), on one record of noise, as (time, sensor, trial).

    Each trial also runs with its noise negated. A test that treats both signs alike then gives
    opposite offsets the same score, and only one of them becomes a suspect.
    """

    def __init__(self, detector: RunnableDetector, noise: Array) -> None:
        self._detector = detector
        self._noise = noise

    def scores(self, offsets: Array, trials: int | None = None) -> Array:
        """Return each offset's score. By default they share the trials of one round."""
        count, sensors = offsets.shape
        if trials is None:
            trials = int(np.clip(ROUND_TRIALS // count, 16, TRIALS))
        noise = self._noise[:, :, : trials // 2]
        noise = np.concatenate([noise, -noise], axis=-1)
        columns = count * noise.shape[-1]
        state = self._detector.start(columns)
        peaks = np.full(columns, -np.inf)
        for sample in noise:
            zeta = offsets.T[:, :, None] + sample[:, None]
            state, statistic, _ = self._detector.step(state, zeta.reshape(sensors, columns))
            peaks = np.maximum(peaks, statistic)
        return peaks.reshape(count, 2, -1).sum(axis=1).mean(axis=1) / 2

    def leaders(self, offsets: Array) -> Array:
        """Return the indices of the offsets that are left after a race."""
        left = np.arange(len(offsets))
        while len(left) > LEADERS:
            ranking = np.argsort(-self.scores(offsets[left]), kind="stable")
            left = left[ranking[: max(len(left) // 4, LEADERS)]]
        return left


# A climb moves many disturbances in a step, so it seldom needs more than two or three.
MOST_CLIMBING_STEPS = 5


def _climbed(judge: _Judge, offsets: SteadyOffsets, corner: Array) -> Array:
    """Return the corner at which a climb from this one ends.

    A step first moves each disturbance by itself. It then tries together the best one, the best
    two, and so on, of the moves that raised the score.
    """
    single_moves = np.eye(len(corner), dtype=bool)
    for _ in range(MOST_CLIMBING_STEPS):
        scores = judge.scores(offsets.at(np.vstack([corner, corner ^ single_moves])))
        rises = scores[1:] - scores[0]
        best_moves = np.argsort(-rises)[: np.count_nonzero(rises > 0)]
        if not best_moves.size:
            break
        joint_moves = np.logical_or.accumulate(single_moves[best_moves])
        rivals = np.vstack([corner, corner ^ joint_moves])
        best = np.argmax(judge.scores(offsets.at(rivals)))
        if best == 0:
            break
        corner = rivals[best]
    return corner
