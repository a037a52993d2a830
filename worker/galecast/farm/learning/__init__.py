"""Learning: what a farm makes of its readings, taken in order of time."""
