"""Portfolios: each is a function of its members' forecasts and observations."""
