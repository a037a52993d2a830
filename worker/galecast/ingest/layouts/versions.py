"""Which outage or action each row is, which version of it, and whether it has been cancelled."""

import logging
import re
from dataclasses import dataclass

import polars as pl

from galecast.ingest.layouts import headers
from galecast.ingest.options import ReadOptions
from galecast.ingest.tables import cells
from galecast.ingest.tables.table import Table, bare_name

SHOWN = 5
_OF = (
    r"outage|unavailability|event|work|workorder|wo|job|ticket|permit|request|notice|message|msg|umm|remit|document"
    r"|publication|thread|action|instruction|curtailment|dispatch"
)
_ID = re.compile(rf"({_OF})*(id|identifier|ref|reference|number|no)|workorder|ticket|mrid|instancecode")
# ENTSO-E's codes are A05 for active, A09 for cancelled and A13 for withdrawn.
_CANCELLED = (
    r"cancel|dismiss|withdr[ae]w|reject|declined|delet|revok|retract|abort|void|supersed|replaced|outdated|postponed"
    r"|storniert|annul|^a09$|^a13$"
)
# A market calls a message inactive once its outage is over.
_STANDING = (
    r"^((in)?active|approved|accepted|confirmed|(un)?planned|forced|scheduled|open|new|ongoing|inprogress|started"
    r"|completed?|closed|finished|done|ended|final|updated|revised|published|valid|a05|)$"
)
NORD_POOL_CODES = {"1": "active", "3": "dismissed"}

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Versions:
    """The columns of a row's id, its version and its status. A table may have several of the last kind."""

    id: str | None
    version: str | None
    statuses: tuple[str, ...]

    @property
    def columns(self) -> list[str]:
        return [*filter(None, (self.id, self.version)), *self.statuses]

    def describe(self) -> list[str]:
        named = {"id": self.id, "version": self.version, "status": ", ".join(self.statuses)}
        return [f"{name} from {header!r}" for name, header in named.items() if header]


def find(table: Table, own_id: str) -> Versions:
    """The table's columns of these kinds. `own_id` is the name that the message has for its id."""
    version = next(filter(headers.is_version, table.headers), None)
    statuses = (header for header in table.headers if headers.is_status(header) or _marks_cancelled(header))
    ids = sorted(
        (h for h in table.headers if _ID.fullmatch(bare_name(h))), key=lambda h: not re.match(_OF, bare_name(h))
    )
    if version:  # A table may number its rows too, but only the id of a message is shared by its versions.
        ids += [header for header in table.headers if re.fullmatch(_OF, bare_name(header))]
        ids.sort(key=lambda header: table.frame[header].n_unique() == len(table.frame))
    return Versions(table.find(own_id, "mrid") or next(iter(ids), None), version, tuple(statuses))


def _marks_cancelled(header: str) -> bool:
    return bool(re.fullmatch(r"(is)?(cancell?ed|dismissed|withdrawn|deleted)|cancell?ationreason", bare_name(header)))


def read_versions(table: Table, columns: Versions) -> pl.Expr:
    if not columns.version:
        return pl.lit(0, pl.Int64)
    if not columns.id and table.frame[columns.version].n_unique() > 1:
        log.warning(
            "%s: %r gives versions, but no column says what they are versions of, so only rows with the same times "
            "replace one another. Head that column ID.",
            *(table.name, columns.version),
        )
    return table.add("revision", cells.whole_numbers(table, "revision", columns.version))


def read_cancelled(table: Table, columns: Versions, options: ReadOptions) -> pl.Expr:
    """Whether each row is cancelled. Any status that is not understood is named in a warning, and its rows stand."""
    found = pl.lit(False)
    for header in columns.statuses:
        names = cells.each_distinct(table.frame[header], lambda text: bare_name(cells.reference(text)), pl.String())
        names = names.fill_null("").replace(NORD_POOL_CODES if bare_name(header) == "eventstatus" else {"": ""})
        if _marks_cancelled(header):
            found |= ~names.is_in(["", *cells.FALSE])
            continue
        found |= names.str.contains(_CANCELLED)
        if not table.is_chosen_by(header, options.where):
            is_known = names.str.contains(_CANCELLED) | names.str.contains(_STANDING)
            _warn_of_unknown(table, table.frame[header].filter(~is_known), columns)
        elif columns.version:
            log.warning("%s: --where on %r hides the versions that cancel others. Leave it out.", table.name, header)
    return table.add("is_cancelled", found)


def _warn_of_unknown(table: Table, statuses: pl.Series, columns: Versions) -> None:
    if len(statuses):
        advice = "Write Cancelled for any that does not stand"
        advice += "." if columns.version else f", or take only some with --where '{statuses.name}=VALUE'."
        listed = ", ".join(repr(cell[:40]) for cell in statuses.cast(pl.String).unique().sort().head(SHOWN))
        log.warning("%s: rows whose %r is %s are all taken. %s", table.name, statuses.name, listed, advice)
