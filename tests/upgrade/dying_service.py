"""A service that kills itself in its third batch. This runs with a release, from d140d51 on, on its path."""

from galecast import cli
from galecast.services.assignment import Assignment
from tests.upgrade.dying import die_at_third_call

if __name__ == "__main__":
    # The batch is then in the database, and nothing of it is in Kafka.
    die_at_third_call(Assignment, "_publish", lambda _, outgoing, offsets: any(outgoing.values()))
    cli.main()
