"""Probabilistic wind power forecasts. These names are the whole of the Python API: every submodule is internal."""

from typing import TYPE_CHECKING

from galecast.errors import GalecastError

if TYPE_CHECKING:
    from galecast.api import Backtest, Data, backtest, read, read_forecasts, scenarios

__all__ = ["Backtest", "Data", "GalecastError", "backtest", "read", "read_forecasts", "scenarios"]


def __dir__() -> list[str]:
    return __all__


if not TYPE_CHECKING:  # A type checker would otherwise accept any name.

    def __getattr__(name: str) -> object:
        """Imported on first use, so that the commands start quickly."""
        if name not in __all__:
            raise AttributeError(f"module 'galecast' has no attribute {name!r}")
        from galecast import api

        return getattr(api, name)
