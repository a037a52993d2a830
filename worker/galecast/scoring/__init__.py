"""Forecasts and outcomes to scores. No I/O and no clock."""
