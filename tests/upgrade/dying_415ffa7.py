"""A command of release 415ffa7 that kills itself in its third batch. This runs with that release on its path."""

from worker.stream import loop

from tests.upgrade.dying import die_at_third_call
from worker import cli, replay

if __name__ == "__main__":
    die_at_third_call(loop.Loop, "_publish")  # The batch is in the database, and nothing of it is in Kafka.
    die_at_third_call(replay.Replay, "_news")
    cli.main()
