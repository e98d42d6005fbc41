"""The search for the observer gain that leaves an attacker the least, within an H-infinity limit.

Read the modules in this order:

- `redesign` turns a user's request into a design, and holds the classes of the results.
- `search` chooses the starting gains, has them refined, and keeps the best that is verified.
- `objective` says what a goal must provide. The two goals are in `volume` and `limit_ratio`.
- `steady_state` and `retuning` tell both goals what a gain does to Σ and to the threshold.
- `interior_point` refines a gain, with the `barrier` for the limit and the step from `newton`.
- `sdp` is the paper's semidefinite program.
"""
