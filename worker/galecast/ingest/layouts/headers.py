"""What a column's header says."""

import re
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

from galecast.ingest.layouts import outlook_headers, quantities
from galecast.ingest.options import ReadOptions
from galecast.ingest.tables.table import bare_name, plain_name, without_notes

VAGUE_FARMS = "unit_id", "bm_unit", "name"
FARMS = (
    *("farm_id", "farm", "farm_name", "wind_farm", "site", "site_id", "site_name"),
    *("asset", "asset_id", "plant", "station", *VAGUE_FARMS),
)
# These name the farm only if nothing else does, --farm-id included.
OTHER_FARMS = (
    *("mpan", "nmi", "meter_id", "meter"),
    *(
        wind + noun + tail
        for noun in ("farm", "site", "plant", "park", "asset", "station")
        for wind in ("", "wind")
        for tail in ("", "name", "id", "code")
    ),
    *("production_resource_name", "resource_name", "unit_name"),
)
LISTED_FARMS = *FARMS, *OTHER_FARMS  # For the tables that a user keeps by hand.
GB_PERIODS = ("settlementPeriod", "SP")
PERIODS = (*GB_PERIODS, "trading_period", "TP", "period")

_TIME = re.compile(
    r"(period|interval|halfhour|hour|local|utc|settlement|trading|delivery|reading)?(?P<a>start|begin|end|from|to)?"
    r"(ing|ning)?(?P<what>timestamp|dateandtime|datetime|date|time|ts|mtu)?(?P<b>start|end|from|to)?(utc|gmt|local)?"
)
_STAMPS = {"start": "start", "begin": "start", "from": "start", "end": "end", "to": "end"}
_ZONE_NOTE = re.compile(r"(?i)(utc|gmt) ?[-+]\d[\d:]*|\b(gmt/bst|cet/cest|cet)\b")
# What a start or an end may be of, and other words for those two and for a date and a time.
_EVENT = re.compile(
    r"outage|unavailability|event|works?|maintenance|curtailment|action|instruction|planned|scheduled|actual|expected"
    r"|estimated|valid|effective|timeseries|(?<=start)ts|(?<=end)ts"
)
_SYNONYMS = {
    "start": r"starts|started|begins|beginn|^von",
    "end": r"ends|ended|ende(?!d)|stop(ped)?|finish(ed)?|until|return(toservice)?|restored|^bis",
    "date": r"datum",
    "time": r"(uhr)?zeit",
}
_RANGE = re.compile(r"(time)?(period|interval|window)(startend)?")
_DURATION = re.compile(r"(duration|length)(in)?(h|hrs?|hours?|mins?|minutes|s|seconds|days)?")
_STATUS = re.compile(r".*status|(event|doc|document|message|outage|work|order|job|action)?state")
_VERSION = re.compile(r"(message|doc|document|event|umm)?(version|revision|rev|ver)(number|no|nr)?")
_OFFSET = re.compile(r"(?i)(?:utc|gmt) ?([-+\u2212])(\d\d?)(?::?(\d\d))?")
_QUANTITY = re.compile(
    r"(metered|mean|average|avg|net|active|actual)*(power|output|generation|energy|production|export|value|volume)?"
)
_UNIT_AT_END = re.compile(r"(?i)(?:^|[\s_(\[]+|(?-i:(?<=[a-z])(?=[kKM]W)))([km] ?w ?h?)[)\]]?$")
# A bare W could be West.
_UNIT_ELSEWHERE = re.compile(r"(?i)\s*[(\[]([km]? ?w ?h?)[)\]]|(?:(?<=power)|(?<=energy))[ _](wh?)$")
_PLAIN_BRACKETS = str.maketrans("\uff08\uff09\uff3b\uff3d\u3010\u3011", "()[][]")
_UNITS = {unit.lower(): unit for unit in ("W", "kW", "MW", "Wh", "kWh", "MWh")}
_TURBINE = re.compile(r"(?i)(wtg?|wea|wec|t|turbine)[ _-]?\d+\b")
_SLOT_NUMBER = re.compile(r"(tp|sp|hh|he|p|h|period|hour|interval)?(\d{1,3})")
_SLOT_TIME = re.compile(r"(?:(1899-12-3\d|1900-01-01)[ T])?(\d\d?):(\d\d)(?::00)?(\s*[-\u2013]\s*\d\d?:\d\d)?")


class TimeHeader(NamedTuple):
    """What a time column's header says of its times."""

    stamp: str  # start, end, or empty.
    what: str  # Such as date or time.


def time_like(header: str) -> TimeHeader | None:
    for text in (header, _ZONE_NOTE.sub("", without_notes(header))):
        if (match := _TIME.fullmatch(bare_name(text))) and (match["a"] or match["what"]):
            return TimeHeader(_STAMPS.get(match["a"] or match["b"], ""), match["what"] or "")
    return None


class Edge(NamedTuple):
    """What a header says of the start or the end of an outage or an action."""

    stamp: str
    of: tuple[str, ...]  # Such as planned, or outage.

    @property
    def is_of_series(self) -> bool:
        return bool({"ts", "timeseries"} & set(self.of))


def _in_usual_words(header: str) -> str:
    name = bare_name(_ZONE_NOTE.sub("", without_notes(header)))
    for word, others in _SYNONYMS.items():
        name = re.sub(others, word, name)
    return name


def edge(header: str) -> Edge | None:
    name = _in_usual_words(header)
    found = time_like(re.sub(r"(at|on|of)(utc)?$", "", _EVENT.sub("", name)))
    return Edge(found.stamp, tuple(_EVENT.findall(name))) if found and found.stamp else None


def without_date_or_time(header: str) -> str:
    """What is the same in the headers of a date and of its time of day."""
    return re.sub(r"date|day|time|hour|hr|utc|gmt|local", "", _in_usual_words(header))


def is_range(header: str) -> bool:
    """Whether it names the time that an outage or an action lasts, as ENTSO-E's Unavailability period does."""
    name = plain_name(header)
    return bool(_EVENT.search(name) and _RANGE.fullmatch(_EVENT.sub("", name)))


def is_duration(header: str) -> bool:
    return bool(_DURATION.fullmatch(_EVENT.sub("", plain_name(header))))


def is_status(header: str) -> bool:
    return bool(_STATUS.fullmatch(plain_name(header)))


def is_version(header: str) -> bool:
    return bool(_VERSION.fullmatch(plain_name(header)))


def zone_in(header: str) -> str | None:
    if match := _OFFSET.search(unicodedata.normalize("NFKC", header)):
        return f"UTC{'+' if match[1] == '+' else '-'}{int(match[2]):02}:{match[3] or '00'}"
    name = bare_name(header)
    if "gmtbst" in name or "cetcest" in name:
        return "Europe/London" if "bst" in name else "Europe/Brussels"
    return "UTC" if "utc" in name else "GMT" if "gmt" in name else None


def score(row: Sequence[str], options: ReadOptions) -> int:
    """How much a row looks like the header. It needs a time column, and then the more words the better."""
    names = {bare_name(options.time_column or ""), bare_name(options.lead_column or ""), "elexonbmunit"} - {""}
    signs = (
        time_like,
        edge,
        is_range,
        outlook_headers.is_valid_time,
        outlook_headers.is_forecast_time,
        outlook_headers.is_lead,
    )
    if not any(bare_name(cell) in names or any(sign(cell) for sign in signs) for cell in row):
        return 0
    words = sum(bool(re.match(r"[\s#]*[^\W\d]", cell)) for cell in row)
    return 1 + words + (len(row) if slots(row) else 0)


def split_unit(header: str) -> tuple[str, str | None]:
    header = header.strip().translate(_PLAIN_BRACKETS)
    if quantities.is_price(header) or not (match := _UNIT_AT_END.search(header) or _UNIT_ELSEWHERE.search(header)):
        return header, None
    return header[: match.start()] + header[match.end() :], _UNITS[bare_name(match[match.lastindex or 1])]


def is_reading(header: str) -> bool:
    """Whether it names power or energy, and nothing more."""
    return bool(bare_name(header) and _QUANTITY.fullmatch(bare_name(split_unit(header)[0])))


def is_turbine(name: str) -> bool:
    return bool(_TURBINE.match(name))


class Slots(NamedTuple):
    """The columns of a table that has one row a day."""

    columns: dict[str, int]  # Each one's number from 1, or its seconds after midnight.
    numbered: bool
    seconds: int
    stamp: str  # For times of day; empty if they do not show it.


def slots(headers: Sequence[str]) -> Slots | None:
    numbers = {h: int(m[2]) for h in headers if (m := _SLOT_NUMBER.fullmatch(bare_name(h))) and ":" not in h}
    if sorted(numbers.values()) == list(range(1, len(numbers) + 1)):
        for seconds in (3600, 1800, 900, 600, 300):
            if 23 <= len(numbers) * seconds / 3600 <= 25:
                return Slots(numbers, True, seconds, "start")
    matches = {h: m for h in headers if (m := _SLOT_TIME.fullmatch(h.strip()))}
    faces = {header: int(m[2]) * 3600 + int(m[3]) * 60 for header, m in matches.items()}
    if len(faces) < 24:
        return None
    *_, before_last, last = faces
    if faces[last] == 0 and faces[before_last] >= 23 * 3600:
        faces[last] = 86_400
    times = sorted(faces.values())
    if (seconds := times[1] - times[0]) <= 0 or times != list(range(times[0], times[-1] + 1, seconds)):
        return None
    starts = times[0] == 0 or any(m[4] for m in matches.values())
    stamp = "start" if starts else "end" if times[-1] == 86_400 else ""
    return Slots(faces, False, seconds, stamp)
