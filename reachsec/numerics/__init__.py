"""Linear algebra, probability and guarded SDP solves, on plain arrays."""
