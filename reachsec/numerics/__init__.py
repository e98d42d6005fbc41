"""Linear algebra, probability and guarded SDP solves, on plain arrays.

Nothing here knows of attacks, or checks its input. All systems are in discrete time unless a
function says otherwise, n is the number of states, and a prime, as in A', is a transpose.

Real plants have states in very different units, and poles very near the unit circle. So these
routines measure each entry against its own scale, and not against the largest entry of a matrix.
"""
