"""The names of the models that other code treats specially. Importing them compiles nothing."""

BASELINE = "persistence"  # An intraday model's skill is measured against this.
