"""The names of the models that other code treats specially. Importing them compiles nothing."""

BASELINE = "persistence"  # An intraday model's skill is measured against this.
FLEET = "fleet"
CURRENT = "current"  # The intraday and day-ahead models, joined.
DAY_AHEAD = "day-ahead"
CLIMATOLOGY = "climatology"  # The day-ahead model's skill is measured against this.
DAY_AHEAD_MODELS = DAY_AHEAD, CLIMATOLOGY
BASELINES = BASELINE, CLIMATOLOGY


def baseline_of(model: str) -> str:
    return CLIMATOLOGY if model in DAY_AHEAD_MODELS else BASELINE
