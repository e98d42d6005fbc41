"""The mean run length of a Markov chain: how many steps it takes, on average, to exit.

For a detector that restarts, the states of the chain are values of its memory, and an exit is an
alarm. The false alarm rate is then one over the mean run length.

The run lengths ℓ from all states solve ``ℓ = 1 + moves @ ℓ``. If exits are rare, the matrix
``I - moves`` loses them to rounding. So the states are eliminated one by one without a subtraction,
by the method of Grassmann, Taksar and Heyman, which keeps the digits however rare the exits are.
"""

import numpy as np

from reachsec.base.types import Array

# A longer run is reported as this long, so that its reciprocal is still a positive number.
LONGEST_RUN = 1e300


def mean_run_length(moves: Array, exits: Array) -> float:
    """Return the mean number of steps until the chain exits, if it starts in state 0.

    ``moves[i, j]`` is the probability of a step from state i to state j, as (n, n), and
    ``exits[i]`` is that of an exit from state i, as (n,).
    """
    moves = moves.copy()
    # For a move from each state, these are its mean number of steps and its chance of an exit.
    # They grow as moves come to include detours through the states that were eliminated.
    steps_and_exits = np.column_stack([np.ones(len(exits)), exits])
    with np.errstate(all="ignore"):
        for last in range(len(exits) - 1, 0, -1):
            # Skip the leading zeros, which are many for a CUSUM, as it falls by at most its bias.
            first = int((moves[last, :last] > 0).argmax())
            if moves[last, first] == 0:  # They are all zeros, as the chain can only climb.
                first = last
            moves_down = moves[last, first:last]
            # This is one minus the chance of staying in the last state, but found as a sum.
            chance_of_leaving = moves_down.sum() + steps_and_exits[last, 1]
            visits = moves[:last, last, None] / chance_of_leaving
            moves[:last, first:last] += visits * moves_down
            steps_and_exits[:last] += visits * steps_and_exits[last]
        # Only state 0 is left, and each move from it either exits or returns.
        steps, chance_of_exit = steps_and_exits[0]
        run_length = steps / chance_of_exit
    return float(run_length) if run_length < LONGEST_RUN else LONGEST_RUN
