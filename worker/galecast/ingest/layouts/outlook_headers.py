"""What a header says, in a table of forecasts."""

import re
from collections.abc import Sequence

from galecast.ingest.tables.table import bare_name, plain_name, without_notes

SOURCES = "source", "provider", "vendor", "model"
METRES_PER_SECOND = {"m/s": 1.0, "km/h": 1 / 3.6, "mph": 0.44704, "kn": 1852 / 3600}

_WHEN = r"(at|on)?(timestamp|datetime|date|time|ts)?(utc|gmt|local)?"
_ISSUE = re.compile(
    r"(forecast|data|last|date(of)?|time(of)?)?(issued?|issuance|publish(ed)?|publication|created?|creation|generated|produced|evaluated"
    rf"|made|released?|updated?|asof|vintage){_WHEN}"
)
_MODEL_START = re.compile(
    rf"(forecast|model|nwp)?(init(ial|iali[sz](ed|ation))?|ref(erence)?|base|analysis|cycle|run){_WHEN}"
)
_VALID = re.compile(r"(valid(ity)?|target|effective)(timestamp|datetime|time)(utc|gmt|local)?")
_FORECAST_TIME = re.compile(r"forecast(timestamp|datetime|date|time)(utc|gmt|local)?")  # Of the run, or of the point.
_LEAD = re.compile(
    r"(forecast)?(lead|horizon|hors|hoursahead)(time)?(hours?|hrs?|h|minutes|mins?)?|forecast(hour|step|period)|fhr"
)
_FORECAST = re.compile(r"forecast|fcst|fcast|predict|prognos|quantile|percentile")
_NUMBERED = re.compile(r"(?i)(?:^|[\W_])[pq] ?(0?[._]?\d\d?)(?![a-z\d])")
_SPEED = re.compile(r"(?i)speed|(^|[\W_])(wspd|ws|ff)(\d|[\W_]|$)")
_DIRECTION = re.compile(r"(?i)direction|wind_?dir|(^|[\W_])(wdir|dir|wd|dd)(\d|[\W_]|$)")
_COMPONENT = re.compile(r"(?:wind)?(?P<before>\d*)(?P<axis>[uv])(?:grd|wind|component(?:ofwind)?)?(?P<after>\d*)m?")
_SPEED_UNITS = {
    "m/s": r"m ?/ ?s|m_?s(\^?-1)?|m s(\*\*|\^)?-1|mps",
    "km/h": r"km ?/ ?h|km_?h|kph",
    "mph": r"mph|mp/h",
    "kn": r"kn|kts?|knots?",
}


def is_available_at(header: str) -> bool:
    return bool(re.fullmatch(r"availableat(utc|gmt|local)?", plain_name(header)))


def is_model_start(header: str) -> bool:
    """Whether it names the time at which a model began, which is hours before its run can be had."""
    return bool(_MODEL_START.fullmatch(plain_name(header)))


def is_run(header: str) -> bool:
    """Whether it names the time of a forecast's making."""
    return is_available_at(header) or is_model_start(header) or bool(_ISSUE.fullmatch(plain_name(header)))


def is_valid_time(header: str) -> bool:
    return bool(_VALID.fullmatch(plain_name(header)))


def is_forecast_time(header: str) -> bool:
    return bool(_FORECAST_TIME.fullmatch(plain_name(header)))


def is_lead(header: str) -> bool:
    return bool(_LEAD.fullmatch(bare_name(header)))


def names_a_lead(header: str) -> bool:
    """Whether a header says that all its values were forecast the same time ahead."""
    return bool(re.search(r"ahead|previousday|\d+(h|hours?|d|days?)(before|lead)", bare_name(header)))


def says_forecast(text: str) -> bool:
    return bool(_FORECAST.search(bare_name(text)))


def forecasts_among(headers: Sequence[str]) -> list[str]:
    """The headers that name a forecast or a quantile. P10 is one, unless it stands among turbines such as P11."""
    levels = {header: match[1] for header in headers if (match := _NUMBERED.search(header))}
    are_quantiles = all(re.fullmatch(r"0?[._]\d+|\d[05]|01|99", level) for level in levels.values())
    return [header for header in headers if says_forecast(header) or (header in levels and are_quantiles)]


def is_speed(header: str) -> bool:
    is_other = re.search(r"(?i)gust|rotor|generator|shaft", header) or component(header)
    return not is_other and bool(_SPEED.search(header) or (speed_unit(header) and bare_name(header).startswith("wind")))


def is_direction(header: str) -> bool:
    return bool(_DIRECTION.search(header))


def component(header: str) -> str | None:
    """The wind's component that a header names, u or v, if any."""
    match = _COMPONENT.fullmatch(plain_name(header))
    return match and match["axis"]


def height(header: str) -> list[str]:
    """The numbers in a header, which tell a speed's direction from those at other heights."""
    return re.findall(r"\d+", without_notes(header))


def speed_unit(header: str) -> str | None:
    """The unit that a header states for a speed, in brackets or at its end."""
    for unit, spelling in _SPEED_UNITS.items():
        if re.search(rf"(?i)[\s_(\[]({spelling})[)\]]?\s*$", header):
            return unit
    return None
