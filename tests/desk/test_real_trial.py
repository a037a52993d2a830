"""The guide to trying a vendor, run as it is printed, on real farms."""

import re
import shlex
from pathlib import Path

import polars as pl
import pytest

from tests.commands import ROOT, galecast
from tests.data import REAL, needs_real_data


@needs_real_data
@pytest.mark.long
def test_the_guide_prints_what_its_command_gives():
    guide = (ROOT / "docs/bidding.md").read_text()
    Path("longyuan").symlink_to(REAL / "longyuan")
    Path("book.csv").write_text("portfolio_id,farm_id\nbook,ly02\nbook,ly05\nbook,ly10\n")
    setting, value, command = re.search(r"export (\w+)=(\w+)\ngalecast (backtest longyuan/ .*)", guide).groups()
    galecast(*shlex.split(command), env={setting: value}, timeout=1200)
    found = pl.read_csv("backtest/trial_scores.csv")
    printed = [line.strip("| ").split(" | ") for line in guide.splitlines() if re.match(r"\| (ly\d\d|book) ", line)]
    assert [row[0] for row in printed] == found["farm_id"].to_list()
    for (_, *errors, gain, with_it), row in zip(printed, found.iter_rows(named=True), strict=True):
        names = "outlook_mae_mw", "without_mae_mw", "with_mae_mw", "gain_low_mw", "gain_high_mw"
        assert list(map(float, [*errors, *gain.split(" to ")])) == pytest.approx([row[x] for x in names], abs=0.02)
        assert with_it == row["with_it"]
