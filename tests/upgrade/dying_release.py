"""A command of the release that kills itself in its third batch. This runs with the release on its path."""

import itertools
import os
import signal

from worker.stream import loop

from worker import cli, replay


def die_at_third_call(owner, name):
    original, calls = getattr(owner, name), itertools.count(1)

    def wrapped(*arguments):
        if next(calls) == 3:
            os.kill(os.getpid(), signal.SIGKILL)
        return original(*arguments)

    setattr(owner, name, wrapped)


if __name__ == "__main__":
    die_at_third_call(loop.Loop, "_publish")  # The batch is in the database, and nothing of it is in Kafka.
    die_at_third_call(replay.Replay, "_news")
    cli.main()
