"""Runs that do not end: the one loop, the forecaster and the scorer, and their metrics."""
