"""Farms that learn from each other, and portfolios. No I/O and no clock."""
