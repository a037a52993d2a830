"""Balancing actions: which of a period's count, and how late a farm's tend to come.

The file reader shares these rules, so nothing here may import Numba, which would add a fifth to its memory.
"""

import math

import msgspec

DERIVED = "derived "  # Before the side, in a held action's key.
LATENESS_SAMPLES, LATENESS_QUANTILE = 8, 0.75
MAX_LATE_SECONDS = 6 * 3600  # By then, a period that was curtailed says little about the present.

PeriodActions = dict[tuple[str, str], tuple[int, float]]  # (side, id) -> (revision, signed MWh)
Actions = dict[int, PeriodActions]


def key_of(side: str, action_id: str, derived: bool) -> tuple[str, str]:
    return DERIVED * derived + side, action_id


def signed(side: str, volume: float) -> float:
    return -abs(volume) if side == "bid" else abs(volume)


def unit_of(action_id: str) -> str:
    """The unit that an action's id names, as T_EXMPW-1/5001 does. It is "" if the action is for the whole farm."""
    return action_id.rpartition("/")[0]


def is_replaced(derived_id: str, official_units: set[str]) -> bool:
    unit = unit_of(derived_id)
    return bool(official_units) and (not unit or unit in official_units or "" in official_units)


def volumes(actions: PeriodActions) -> list[float]:
    """The signed MWh that count. Official volumes replace all the derived ones of their unit, whatever their ids."""
    official = {unit_of(action_id) for side, action_id in actions if not side.startswith(DERIVED)}
    return [
        volume
        for (side, action_id), (_, volume) in actions.items()
        if not (side.startswith(DERIVED) and is_replaced(action_id, official))
    ]


class Lateness(msgspec.Struct):
    """How many of a farm's newest readings tend to be without their actions still."""

    samples: list[int] = []
    sampled_at: int = 0  # The newest reading's period, at the last sample.

    def note(self, period: int, newest: int) -> None:
        """Note that a period's first action has come.

        Those between two readings count as one sample, as does a flood.
        """
        late = max(newest - period + 1, 0)
        if self.samples and self.sampled_at == newest:
            self.samples[-1] = max(self.samples[-1], late)
        else:
            self.samples, self.sampled_at = [*self.samples, late][-LATENESS_SAMPLES:], newest

    def periods(self, period_seconds: int) -> int:
        usable = sorted(late for late in self.samples if late * period_seconds <= MAX_LATE_SECONDS)
        return usable[round(LATENESS_QUANTILE * (len(usable) - 1))] if usable else 0


def curtailed_before(actions: Actions, newest: int, late: int) -> int | None:
    """The newest period whose actions are known, if it was curtailed and later readings still wait for theirs."""
    for period in range(newest, newest - late - 1, -1):
        if period in actions:
            return period if period < newest and math.fsum(volumes(actions[period])) < 0 else None
    return None
