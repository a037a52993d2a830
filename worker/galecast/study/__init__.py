"""Backtests from files, and the case study."""
