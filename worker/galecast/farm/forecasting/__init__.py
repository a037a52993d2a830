"""Forecasting: when a farm issues a forecast, and how it makes one from what it has recorded and learned."""
