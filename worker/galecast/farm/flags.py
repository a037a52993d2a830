"""The doubts that a forecast can carry. Each is one bit, and the bits are stored, so they never change."""

from functools import cache

AWAITING_ACTIONS, FROZEN, IMPLAUSIBLE, CAPACITY_MISMATCH, MEMBER_MISSING = 1, 2, 4, 8, 16
OUTLOOK_STALE, OUTLOOK_MISMATCH = 32, 64
OUTAGE, OUTAGE_TOO_LARGE = 128, 256
NAMES = {
    AWAITING_ACTIONS: "awaiting_actions",
    FROZEN: "frozen",
    IMPLAUSIBLE: "implausible",
    CAPACITY_MISMATCH: "capacity_mismatch",
    MEMBER_MISSING: "member_missing",
    OUTLOOK_STALE: "outlook_stale",
    OUTLOOK_MISMATCH: "outlook_mismatch",
    OUTAGE: "outage",
    OUTAGE_TOO_LARGE: "outage_too_large",
}
BROKEN_FEED = FROZEN, IMPLAUSIBLE, CAPACITY_MISMATCH  # These need an operator; late actions are routine.


@cache
def names(flags: int) -> tuple[str, ...]:
    return tuple(name for bit, name in NAMES.items() if flags & bit)
