"""Looking after a running system."""

from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, Annotated

import typer

from galecast.cli import common
from galecast.errors import GalecastError, printable

if TYPE_CHECKING:
    from galecast.stream.dead_letters import DeadLetter
    from galecast.stream.kafka import Kafka

SHOWN = 10
USUAL_STATES = "failed", "stale", "warming up"  # `status` shows these even when no farm is in them.
Reason = Annotated[str | None, typer.Option(help="Only those with this reason.")]
Ids = Annotated[list[str] | None, typer.Option("--id", help="Only this one, by the id in the list. Repeatable.")]
AcceptLoss = Annotated[bool, typer.Option("--accept-loss", help="Go on without the records that Kafka has lost.")]

dead_letters = typer.Typer(help="List and resubmit refused records.", no_args_is_help=True, rich_markup_mode=None)


def _print_letters(title: str, letters: Iterable["DeadLetter"]) -> None:
    rows = [
        (x.id, f"{x.at:%Y-%m-%d %H:%M:%S}", x.farm[:60], x.headers.get("reason"), x.headers.get("detail"))
        for x in letters
    ]
    if rows:
        common.print_table(title, ["id", "time (UTC)", "farm", "reason", "detail"], rows)
    else:
        print(f"\n{title}: none")


def _chosen(
    kafka: "Kafka", reason: str | None, farms: list[str] | None, ids: list[str] | None
) -> Iterator["DeadLetter"]:
    from galecast.stream.dead_letters import read
    from galecast.wire.dead_letters import REASONS

    if reason and reason not in REASONS:
        raise GalecastError(f"there is no reason {reason!r}. Choose from {', '.join(REASONS)}.")
    for letter in read(kafka):
        if (
            reason in (None, letter.headers.get("reason"))
            and (not farms or letter.farm in farms)
            and (not ids or letter.id in ids)
        ):
            yield letter


def status() -> None:
    """Show lag, farms that are flagged, stale or warming up, sources of outlooks, failures, and recent dead letters."""
    from galecast.jobs.lag import lags
    from galecast.services.layout import verify_layout
    from galecast.store import queries
    from galecast.stream.dead_letters import read

    settings = common.settings()
    kafka, engine = common.servers(settings)
    verify_layout(engine, kafka)
    with engine.connect() as connection:
        behind = lags(kafka, connection)
    rows = [(name, lag.total, max(lag.waiting.values())) for name, lag in behind.items()]
    common.print_table("Lag, in offsets", ["service", "total", "worst partition"], rows)
    for (topic, partition), count in behind["run"].held_up.items():
        if count:
            print(
                f"  {count:,} on {topic} partition {partition} wait behind a producer's open transaction. "
                "If that lasts, have the producer commit or abort it."
            )
    farms = queries.farm_states(engine, settings.stale_minutes + settings.period_minutes)
    print(f"\nFarms: {len(farms):,}")
    for state in (*USUAL_STATES, *sorted({state for farm in farms for state in farm.states} - set(USUAL_STATES))):
        names = [f"{f.farm_id} ({f.newest or 'actions, but no reading'})" for f in farms if state in f.states]
        listed = ", ".join(names[:SHOWN]) + ", ..." * (len(names) > SHOWN)
        print(printable(f"  {state}: {len(names):,}  {listed}".rstrip()))
    if len(sources := queries.outlook_sources(engine)):
        common.print_table(
            "Sources of outlooks", ["source", "status", "farms", "such as", "newest run (UTC)", "why"], sources.rows()
        )
    if len(failures := queries.failures(engine)):
        common.print_table("Failures", ["farm", "fleet", "shadow model", "cause"], failures.head(SHOWN).rows())
    _print_letters("Recent dead letters", sorted(read(kafka, last=4 * SHOWN), key=lambda letter: letter.at)[-SHOWN:])


def doctor() -> None:
    """Check both servers and the settings, and list each problem with its fix. Changes nothing."""
    from galecast.jobs.doctor import examine

    problems = examine(common.settings())
    for problem in problems:
        print(f"{'Problem' if problem.fatal else 'Warning'}: {printable(problem.text)}")
    fatal = sum(problem.fatal for problem in problems)
    print(f"{fatal} problem(s), {len(problems) - fatal} warning(s)." if problems else "No problems found.")
    if fatal:
        raise typer.Exit(1)


@dead_letters.command("list")
def list_letters(
    reason: Reason = None,
    farms: common.Farms = None,
    ids: Ids = None,
    limit: Annotated[int, typer.Option(min=1, help="Show the newest this many.")] = 50,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON lines, with each record's text.")] = False,
) -> None:
    """List dead letters, oldest first."""
    import heapq
    import json

    from galecast.stream.kafka import Kafka

    found = enumerate(_chosen(Kafka(common.settings()).check(), reason, farms, ids))
    letters = [letter for _, letter in heapq.nlargest(limit, found, key=lambda pair: (pair[1].at, pair[0]))][::-1]
    if not as_json:
        return _print_letters("Dead letters", letters)
    for x in letters:
        value = None if x.value is None else x.value.decode(errors="backslashreplace")
        print(json.dumps({"id": x.id, "time": x.at.isoformat(), "key": x.farm, "value": value, **x.headers}))


@dead_letters.command()
def resubmit(reason: Reason = None, farms: common.Farms = None, ids: Ids = None) -> None:
    """Send dead letters to their topic again, keyed by their farm_id and on its partition."""
    from galecast.stream import dead_letters as letters
    from galecast.stream.kafka import Kafka

    if not (reason or farms or ids):
        raise GalecastError("no dead letters are chosen. Give --reason, --farm or --id.")
    kafka = Kafka(common.settings()).check()
    sent, skipped = letters.resubmit(kafka, _chosen(kafka, reason, farms, ids))
    print(f"Resubmitted {sent:,}. Skipped {skipped:,} that are repeats, cut short, or not input records.")


def rebuild(
    farms: common.Farms = None,
    accept_loss: AcceptLoss = False,
    skip_fleet: Annotated[
        bool, typer.Option("--skip-fleet", help="Leave the fleet as it is. With --farm, that is much quicker.")
    ] = False,
) -> None:
    """Learn the farms and their fleets again from all that is on the topics. Then issue new current forecasts."""
    from galecast.ingest.membership import read_membership
    from galecast.jobs.progress import bars
    from galecast.jobs.rebuild import Rebuild

    settings = common.settings()
    membership = None if skip_fleet else read_membership(settings.fleets, None)
    job = Rebuild(*common.servers(settings), farms or (), accept_loss, membership)
    with bars() as bar:
        rebuilt = job.run(bar)
    fleets = len(job.fleets.fleet_ids)
    print(f"Farms rebuilt: {len(rebuilt):,}." + f" Fleets rebuilt: {fleets:,}." * (fleets > 0))


def reset(
    farm: Annotated[str, typer.Argument(help="The farm's id.")],
    is_fleet: Annotated[bool, typer.Option("--fleet", help="The id is a fleet's, and not a farm's.")] = False,
) -> None:
    """Forget what has been learned about one farm or fleet. Its scores and its history on the topics stay."""
    from galecast.jobs.reset import reset_farm, reset_fleet

    (reset_fleet if is_fleet else reset_farm)(*common.servers(common.settings()), farm)
    print(f"{printable(farm)} starts afresh at its next reading.")


def retire(farm: Annotated[str, typer.Argument(help="The farm's id.")]) -> None:
    """Stop reporting a farm as stale or flagged. Nothing is deleted, and a newer reading brings it back."""
    from galecast.jobs.reset import retire_farm

    retire_farm(*common.servers(common.settings()), farm)
    print(f"{printable(farm)} is retired, until it sends a newer reading.")


def recover(accept_loss: AcceptLoss = False) -> None:
    """Go on after a database restore, or after Kafka has lost records."""
    from galecast.jobs import recover as recover_job

    settings = common.settings()
    for line in recover_job.recover(*common.servers(settings), accept_loss, common.membership(settings)):
        print(line)
    print("The database and Kafka agree. Start the services.")


def repartition(count: Annotated[int, typer.Argument(min=1, help="The new number of partitions.")]) -> None:
    """Move the topics to more partitions, keeping state and history."""
    from galecast.jobs import repartition as repartition_job

    repartition_job.repartition(*common.servers(common.settings(), migrated=False), count)
    print(
        f"The topics have {count} partitions. Run `galecast init`, then restart the producers, so that they see the "
        "new count, and the services."
    )
