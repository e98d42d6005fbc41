"""Support functions: how far a driven system reaches along a functional, and by what inputs.

`searched.reaches` is the entry. It returns a `reach.Reach` for each functional, which rests on:

- `adjoint.py`, which verifies a bound at each sample up to a horizon, for any multipliers;
- `infinite_horizon.py`, which bounds a stable system for all time;
- `reweighting.py`, which searches for the best multipliers and inputs under a constraint, with
  the help of `gaussian_models.py` and `smoother.py`.

Every bound that is reported is proved in the first two. The search only makes it tight.
"""
