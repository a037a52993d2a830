"""The small tables that a user keeps by hand."""

from pathlib import Path

import pytest

from galecast.errors import GalecastError
from galecast.ingest.membership import read_groups


def groups(text, encoding="utf-8"):
    Path("book.csv").write_text(text, encoding)
    return read_groups(Path("book.csv"), "portfolio_id")


def test_a_slip_that_would_split_a_portfolio_gets_a_warning(caplog):
    assert groups("Our book\nPortfolio ID;Farm ID\nNord;B\nNord;A\n") == {"Nord": ("A", "B")} and not caplog.text
    assert len(groups("portfolio_id,farm_id\nNord,A\nNORD,B\n")) == 2 and "taken as a portfolio" in caplog.text


@pytest.mark.parametrize(
    ("text", "encoding", "said"),
    [
        ("portfolio_id,farm_id\nNord,Môr\n", "cp1252", "book.csv: it is not in UTF-8"),
        ("portfolio_id,farm_id\nNord,A\nNord,B,C\n", "utf-8", "Mend line 3"),
        ("portfolio_id,site\nNord,A\n", "utf-8", "needs the columns portfolio_id and farm_id"),
    ],
)
def test_a_table_that_cannot_be_used_is_named(text, encoding, said):
    with pytest.raises(GalecastError, match=said):
        groups(text, encoding)
