"""The service around the models. Internal: Galecast's public surface is its commands, messages and SQL."""

__all__: list[str] = []
