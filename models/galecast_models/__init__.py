"""The mathematics: arrays in, arrays out. Internal: Galecast's public surface is its commands, messages and SQL."""

__all__: list[str] = []
