"""Design of a limit alarm on an estimate that the attacker cannot touch, or can move only slowly.

The *trusted observer* is a second observer, which reads the commands and the protected sensors and
meters. No attack on the others moves its error. So while an alarm on its estimate is silent,

    true signal ≤ the alarm's level + the trusted observer's error.

If the plant drifts in a way that no protected sensor sees, that error would grow without end. The
observer then reads the attacked sensors too, with a gain so small that an attack within the horizon
moves it little.

`observers` offers the trusted observers, `levels` sets an alarm's levels on one of them, and
`false_alarms` says how often it rings without an attack, with `windup` for a loop that clips.
`design` chooses among the alarms.

Escudero, Chong, Massioni and Zamaï (arXiv:2307.12715) likewise watch the commands.
"""
