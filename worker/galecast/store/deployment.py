"""What every process that uses this database must agree on. It is one row, which `galecast init` writes."""

import re
from typing import NamedTuple

from sqlalchemy import Connection, select, update
from sqlalchemy.dialects.postgresql import insert

from galecast.settings import Settings
from galecast.store.tables import deployment, layouts, progress


class Deployment(NamedTuple):
    """The one row that says which topics and group a database belongs to."""

    topic_prefix: str
    group_prefix: str
    widest_window: int  # The longest revision window that any service has run with.
    history_lost: bool  # Whether input that was learned from has gone in a way that the offsets no longer show.


def read(connection: Connection) -> Deployment | None:
    row = connection.execute(select(*(deployment.c[name] for name in Deployment._fields))).first()
    return Deployment(*row) if row else None


def record_first(connection: Connection, settings: Settings) -> None:
    """Store which topics and group this database belongs to, unless that is stored already.

    A database from before this table is tied to the prefixes that it was used with, where they can be told.
    """
    used = list(connection.scalars(select(layouts.c.topic_prefix).order_by(layouts.c.topic_prefix)))
    topic_prefix = _chosen(settings.topic_prefix, used)
    workers = select(progress.c.owner).where(progress.c.topic_prefix == topic_prefix, progress.c.service == "run")
    owner_name = re.compile(rf"(.+)-{re.escape(topic_prefix)}-run-[0-9a-f]+")
    groups = sorted(match[1] for owner in connection.scalars(workers) if (match := owner_name.fullmatch(owner or "")))
    first = Deployment(topic_prefix, _chosen(settings.group_prefix, groups), settings.revision_window, False)
    connection.execute(insert(deployment).values(first._asdict()).on_conflict_do_nothing())


def _chosen(given: str, used: list[str]) -> str:
    return given if given in used or not used else used[0]


def change(connection: Connection, **values: object) -> None:
    connection.execute(update(deployment).values(values))


def set_stale_minutes(connection: Connection, settings: Settings) -> None:
    """Store the staleness limit for the view farm_attention, which cannot see the settings.

    It counts from a period's start.
    """
    minutes = settings.stale_minutes + settings.period_minutes
    differs = deployment.c.stale_minutes.is_distinct_from(minutes)
    connection.execute(update(deployment).where(differs).values(stale_minutes=minutes))


def widen_window(connection: Connection, window: int) -> None:
    connection.execute(update(deployment).where(deployment.c.widest_window < window).values(widest_window=window))
