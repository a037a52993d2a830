"""The error that a command reports as one plain message."""


class GalecastError(Exception):
    """A problem that the user can put right. Its text names the cause and the fix."""
