"""The ids that are portfolios, and not farms. An id stays a portfolio's after the settings have stopped naming it."""

from collections.abc import Iterable

from sqlalchemy import Connection, delete, select
from sqlalchemy.dialects.postgresql import insert

from galecast.fleet.membership import Membership
from galecast.store.tables import LIVE, checkpoints, memberships, portfolio_ids


def known_ids(connection: Connection, run: str) -> set[str]:
    """The portfolios of a run. A replay also has the live run's, so that it refuses the records that that did."""
    return set(connection.scalars(select(portfolio_ids.c.portfolio_id).where(portfolio_ids.c.run.in_((LIVE, run)))))


def record(connection: Connection, run: str, declared: Iterable[str]) -> list[str]:
    """Store these ids as portfolios. Returns those that were left out because they are live farms already."""
    stored = set(connection.scalars(select(portfolio_ids.c.portfolio_id).where(portfolio_ids.c.run == run)))
    new = set(declared) - stored
    is_live_farm = (checkpoints.c.run == LIVE) & checkpoints.c.farm_id.in_(new - known_ids(connection, LIVE))
    farms = set(connection.scalars(select(checkpoints.c.farm_id).where(is_live_farm)))
    if rows := [{"run": run, "portfolio_id": name} for name in sorted(new - farms)]:
        connection.execute(insert(portfolio_ids).on_conflict_do_nothing(), rows)
    return sorted(farms)


def declare(connection: Connection, run: str, membership: Membership) -> None:
    """Store a run's portfolios, with their members in place of those that they had."""
    membership.refuse_clashes(record(connection, run, membership.portfolios))
    connection.execute(delete(memberships).where(memberships.c.run == run))
    rows = [
        {"run": run, "portfolio_id": name, "farm_id": farm_id, "share": share}
        for name in membership.portfolios
        for farm_id, share in membership.shares_in(name).items()
    ]
    if rows:  # Replicas that start together store the same rows.
        connection.execute(insert(memberships).on_conflict_do_nothing(), rows)
