"""The flags that a forecast can carry. Each is one bit, and the bits are stored, so they never change."""

from collections.abc import Collection
from functools import cache
from typing import TypeVar

import numpy as np

from galecast_models.base import Ints

Flags = TypeVar("Flags", int, Ints)

AWAITING_ACTIONS, FROZEN, IMPLAUSIBLE, CAPACITY_MISMATCH, MEMBER_MISSING = 1, 2, 4, 8, 16
OUTLOOK_STALE, OUTLOOK_MISMATCH = 32, 64
OUTAGE, OUTAGE_TOO_LARGE = 128, 256
OUTLOOK_LATE, NO_OUTLOOK = 512, 1024  # Only a current forecast has the first, and only its steps the second.
STORM, CURTAILED = 2048, 4096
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
    OUTLOOK_LATE: "outlook_late",
    NO_OUTLOOK: "no_outlook",
    STORM: "storm",
    CURTAILED: "curtailed",
}
OF_CURRENT_ONLY = OUTLOOK_LATE | NO_OUTLOOK
OF_SOME_STEP = OUTAGE | STORM  # A current forecast has these if any of its steps has.
OF_STEPS = OF_SOME_STEP | NO_OUTLOOK  # A farm's current forecast has these for each step.
UNBELIEVED = FROZEN | IMPLAUSIBLE | CURTAILED  # The forecast starts from an earlier reading than its newest.


def of_step(flags: Flags, step_flags: Flags) -> Flags:
    """The flags of one step of a current forecast: its own, and those of the forecast that hold for every step."""
    return flags & ~OF_SOME_STEP | step_flags


def of_forecast(flags: int, step_flags: Ints) -> int:
    """The flags of a whole current forecast, from those of its parts and of its steps."""
    return flags & ~OF_SOME_STEP | int(np.bitwise_or.reduce(step_flags)) & OF_SOME_STEP


def of_names(given: Collection[str]) -> int:
    return sum(bit for bit, name in NAMES.items() if name in given)


@cache
def names(flags: int) -> tuple[str, ...]:
    return tuple(name for bit, name in NAMES.items() if flags & bit)
