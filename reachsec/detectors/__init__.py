"""The tests that watch a plant for attacks: residual detectors and limit alarms.

`detector` holds the base class, and `chi_squared`, `windowed`, `cusum` and `mewma` the built-in
detectors. `tuning` and `splitting` take a threshold from the model, and `calibration` from a log.
`alarm_free` describes what a detector lets through, and `contract` checks a user's own detector.
"""
