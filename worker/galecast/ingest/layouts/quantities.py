"""Which quantity a header names, where that is not plainly the metered power."""

import re

from galecast.ingest.tables.table import words

_MONEY = r"(eur|euros?|gbp|usd|aud|nzd|cad|nok|sek|dkk|pln|chf|cny|price|prices|cost|costs|tariff|rrp|lmp|revenue)"
_PRICE = re.compile(rf"\b{_MONEY}( per)?( [km]wh?)?$|\bper [km]wh?\b|\b{_MONEY} ?(per)?[km]wh\b")
_PRICE_MARK = re.compile(r"(?i)[€£$¥]|/ ?[km]wh\b")
_PERCENTAGE = re.compile(r"\b(percent|per cent|percentage|pct)\b")
_FRACTION = re.compile(r"\b(share|fraction|factor|ratio|pu|p u)\b")
_TURBINES, _STATE = r"(turbines|wtgs|units|machines)", r"(offline|online|out|down|stopped|running|affected|\w*avail\w*)"
_COUNT = re.compile(
    rf"\b(count|(number|num|no|nr|n)( of)? (turbine|wtg|unit)s?|{_TURBINES} {_STATE}|{_STATE} {_TURBINES})\b"
    rf"|^{_TURBINES}$"
)
_POSSIBLE = re.compile(
    r"\b(possible|potential|available|theoretical|producible|achievable|expected|capability|un(curtailed|constrained))"
    r"|\b(avail|hsl|uigf|aap)\b|^availability( [km]wh?)?$"
)
_CURTAILED = re.compile(r"(?<!un)(curtail|constrain)|withheld|redispatch|dispatch down|semidispatchcap")
_VOLUME = re.compile(r"\b(boa|boav|bids?|offers?|volume|accepted|curtail\w*|constrain\w*|reduction|redispatch\w*)\b")
_REMAINING = re.compile(
    r"(?<!non )(?<!not )\b(avail|availab\w*|remain\w*|residual|limit|limited to|in service"
    r"|(reduced|derated|restricted|capped) to|max(imum)? (export|output|power)|set ?point)\b"
)
_UNAVAILABLE = re.compile(
    r"unavail|(non|not) avail|outage|reduc|derat|lost|loss|offline|(^|capacity |power |share |\b[km]w )(out|off)\b"
)
_CAPACITY = re.compile(
    r"((installed|nominal|normal|nameplate|registered|total|farm|site|gen|generation) ?)*"
    r"(capacity|(?<=nominal )power|(?<=installed )power)( [km]?w)?|installed( [km]?w)?"
)
_OTHER = re.compile(
    r"\b(speed|windspeed|direction|dir|ws|wd|[uv]\d+|temp|temperature|pressure|humidity|pitch|yaw|rpm|rotor|nacelle"
    r"|voltage|current|reactive|apparent|frequency|availability|setpoint|set point"
    r"|forecast|capacity|lost|import|price|status|state|flag|quality|count"
    r"|maximum|minimum|max|min|std|stdev|id|zoneid|index|unnamed)\b"
)
_OTHER_UNIT = re.compile(r"(?i)[(\[] ?(m/s|km/h|mph|deg\w*|°\w?|%|rpm|hz|k?v|a|[km]?va[rh]*|hpa|eur.*|gbp.*) ?[)\]]")


def is_price(header: str) -> bool:
    text = words(header)
    is_named = re.search(r"\bprices?\b", text) and not (re.search(r"\b[km]?wh?\b", text) or is_curtailed(header))
    return bool(is_named or _PRICE_MARK.search(header) or _PRICE.search(text))


def is_percentage(header: str) -> bool:
    return "%" in header or "\uff05" in header or bool(_PERCENTAGE.search(words(header)))


def is_fraction(header: str) -> bool:
    return bool(_FRACTION.search(words(header)))


def is_count(header: str) -> bool:
    return bool(_COUNT.search(words(header.replace("#", " number "))))


def is_possible(header: str) -> bool:
    """Whether it names the power that the wind would have given."""
    return bool(_POSSIBLE.search(words(header))) and not (is_percentage(header) or is_count(header))


def is_curtailed(header: str) -> bool:
    return bool(_CURTAILED.search(words(header)))


def is_volume(header: str) -> bool:
    return bool(_VOLUME.search(words(header)))


def is_remaining(header: str) -> bool:
    """Whether it names what is left during an outage."""
    return bool(_REMAINING.search(words(header)))


def is_unavailable(header: str) -> bool:
    """Whether it names what an outage takes away."""
    return bool(_UNAVAILABLE.search(words(header))) and not is_remaining(header)


def is_capacity(header: str) -> bool:
    return bool(_CAPACITY.fullmatch(words(header)))


def is_other(header: str) -> bool:
    """Whether it names a quantity such as wind speed or possible power, and so cannot be a farm or a turbine."""
    is_known = any(sign(header) for sign in (is_price, is_possible, is_curtailed))
    return is_known or bool(_OTHER_UNIT.search(header) or _OTHER.search(words(header)))
