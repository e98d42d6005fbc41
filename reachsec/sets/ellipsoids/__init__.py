"""Ellipsoids, and the outer ellipsoids of a driven system's reachable set.

An ellipsoid is given by its *shape* Q. It is the set of all ``Q^(1/2) v`` with ``|v| ≤ 1``, so a
singular Q is allowed and gives a flat ellipsoid. Every bound here rests on one fact: if positive
weights w sum to 1, the ellipsoid of shape ``sum(T / w)`` holds the Minkowski sum of the ellipsoids
of shapes T. A search for the weights only makes a bound smaller, and cannot make it wrong.

Begin with `outer`, which puts the other modules together.

- `ellipsoid` has the classes that users get.
- `invariant` computes and verifies the least invariant ellipsoid for given weights.
- `weights` searches for the weights that give it the least volume.
- `constrained` makes use of a constraint, such as that of a protected sensor.
- `problem` poses the same bound as a semidefinite program.
- `minkowski` gives a smaller ellipsoid, by weighting each past step freely.
- `horizon` bounds what is reached within a finite number of steps.
- `gradient` differentiates the volume, for the design of an observer gain.
"""
