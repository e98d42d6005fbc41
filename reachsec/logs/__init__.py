"""Reading a plant's log, filtering it, and learning a model or its noise from it.

This layer works on matrices and labels, and knows nothing of `Plant` or of attacks. A log passes
through its modules in this order:

1. `reading` turns the user's table into a `Log`. In that, `tables` finds the signals, `time_rules`
   chooses the time, and `time_stamps` gives each row its sample. `run_lists` checks a list of
   separate runs.
2. `screening` finds glitches, stuck sensors, fill values and runs that were joined, and
   `sparse_columns` the signals that were stored only when they changed.
3. `gaps` turns the `Log` into a `Record`, which has a row for every sample, lost or not.
   `missing_inputs` guesses the inputs that it lacks.
4. `filtering` runs a Kalman filter over the `Record`, `start` decides from where, and `likelihood`
   scores that filter. `fixed_gain` runs a limit alarm's observer instead.

Four tasks build on those:

- `identification` finds a model, and lists the modules that serve it.
- `misses` measures what a model's simulation misses, for a margin.
- `noise_fit` finds the noise of a model whose dynamics are known.
- `diagnosis` says how a model disagrees with a log, with the measures in `model_fit`.

`beyond_model` tells whether a log's errors are more than the noise and the disturbances allow, and
`stationarity` whether they change along it. `start_up` finds the rows of a cold start.

Time runs down the rows of every array. The sizes are n states, k inputs and m sensors.
"""
