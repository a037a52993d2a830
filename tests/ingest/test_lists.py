"""The small tables that a user keeps by hand."""

from pathlib import Path

import pytest

from galecast.errors import GalecastError
from galecast.ingest.membership import read_shares


def groups(text, encoding="utf-8"):
    Path("book.csv").write_text(text, encoding)
    return read_shares(Path("book.csv"), "portfolio_id")


def test_a_slip_that_would_split_a_portfolio_gets_a_warning(caplog):
    assert groups("Our book\nPortfolio ID;Farm ID\nNord;B\nNord;A\n") == {"Nord": {"A": 1, "B": 1}}
    assert not caplog.text
    assert len(groups("portfolio_id,farm_id\nNord,A\nNORD,B\n")) == 2 and "taken as a portfolio" in caplog.text


@pytest.mark.parametrize(
    "text",
    [
        "portfolio_id,farm_id,share\nNord,A,0.25\nNord,B,\n",
        "portfolio_id,farm_id,Share\nNord,A,25%\nNord,B,100 %\n",
        "portfolio_id;farm_id;share\nNord;A;0,250\nNord;B;1\nNord;B;1\n",
        "portfolio_id,farm_id,Share (%)\nNord,A,25\nNord,B,100\n",
        "share_pct,portfolio_id,farm_id\n25,Nord,A\n100,Nord,B\n",
    ],
)
def test_a_share_is_a_fraction_or_a_percentage(text, caplog):
    assert groups(text) == {"Nord": {"A": 0.25, "B": 1}} and not caplog.text


def test_a_column_that_is_not_used_is_named(caplog):
    assert groups("portfolio_id,farm_id,stake\nNord,A,0.25\n") == {"Nord": {"A": 1}}
    assert "not used: 'stake'" in caplog.text and "a column named share" in caplog.text


@pytest.mark.parametrize(
    ("text", "encoding", "said"),
    [
        ("portfolio_id,farm_id\nNord,Môr\n", "cp1252", "book.csv: it is not in UTF-8"),
        ("portfolio_id,farm_id\nNord,A\nNord,B,C\n", "utf-8", "Mend line 3"),
        ("portfolio_id,farm_id,share\nNord,A,25\n", "utf-8", "the share '25' is not above 0 and at most"),
        ("portfolio_id,farm_id,share\nNord,A,half\n", "utf-8", "Write a quarter as 0.25 or 25%"),
        ("portfolio_id,farm_id,share\nNord,A,0.5\nNord,A,0.25\n", "utf-8", "'A' has two shares in 'Nord'"),
        ("portfolio_id,town\nNord,A\n", "utf-8", "needs the columns portfolio_id and farm_id"),
    ],
)
def test_a_table_that_cannot_be_used_is_named(text, encoding, said):
    with pytest.raises(GalecastError, match=said):
        groups(text, encoding)
