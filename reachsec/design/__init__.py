"""Ways to make a loop safe: a new observer gain, protected sensors, an alarm, or input ranges."""
