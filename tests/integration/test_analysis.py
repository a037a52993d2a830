"""What an analyst's commands say to a slip, and the report."""

import re
from pathlib import Path

from galecast.report import attention
from tests.commands import ROOT
from tests.data import action, fleet, reading
from tests.site import wait_until


def test_a_misspelt_farm_or_step_is_named(new_site):
    site = new_site(steps=2)
    site.process(fleet(2, 5))
    for command in ("scores", "report"):
        said = site.cli(command, "--farm", "F0", "--farm", "f1", ok=False).stderr
        assert "no farm 'f1'" in said and "Did you mean 'F1'" in said
    assert "from 1 to 2" in site.cli("scores", "--step", 3, ok=False).stderr
    tail = site.spawn("tail", "--farm", "f1", "--count", "1")
    wait_until(lambda: "Following" in tail.log())
    assert "Did you mean 'F1'" in tail.log()
    site.process([reading("f1", 0, 1.0)])  # It may be a new farm, so `tail` has gone on waiting.
    assert tail.wait(60) == 0
    assert "no farm 'G0'" in site.cli("replay", "--run", "r", "--farm", "G0", ok=False).stderr
    assert not site.sql("TABLE galecast.replays")


def test_a_replays_name_is_enough_to_resume_it(new_site):
    site = new_site(steps=3)
    site.send(fleet(2, 200))
    options = "--model", "rls", "--steps", 2, "--farm", "F1", "--test-from", "2024-01-03", "--order", "hindsight"
    site.cli("replay", "--run", "trial", *options)
    whole = site.rows("scores", "trial")
    site.sql("UPDATE galecast.replays SET finished_at = NULL, position = '{}'")
    site.sql("TRUNCATE galecast.checkpoints, galecast.outcomes, galecast.period_scores, galecast.day_scores")
    site.sql("TRUNCATE galecast.forecast_blocks, galecast.scored_farms")
    assert "rls" in site.cli("replay", "--run", "trial", env={"GALECAST_TRAINING_DAYS": "3"}).stdout
    assert whole and site.rows("scores", "trial") == whole
    assert "different order" in site.cli("replay", "--run", "trial", "--order", "arrival", ok=False).stderr


def sections(page):
    """Each heading's text, with a | between cells."""
    parts = re.split("<h2>(.*?)</h2>", re.sub(r'src="[^"]*"', "", page))[1:]
    texts = (re.sub("<[^>]*>", "", part.replace("</td>", "|")) for part in parts[1::2])
    return dict(zip(parts[::2], texts, strict=True))


def test_the_report_leads_with_the_forecasts_and_says_what_needs_attention(new_site):
    site = new_site(steps=1, stale_minutes=10**8, shadow_models=("history-only", "persistence"))
    site.declare(portfolios={"book": ["F0", "F1"]})
    stuck = [reading("F2", i, 41.5) for i in range(150, 190)]
    site.send([action("F0", 100, -7.0), *fleet(3, 150), *(m for m in fleet(2, 40, 150)), *stuck])
    site.run()
    site.fleet()
    site.score()
    site.cli("report")
    page = Path("report.html").read_text()
    found = sections(page)
    assert "scored from 2024-01-01 to 2024-01-04" in page and "1 farm needs attention" in page
    assert list(found)[:3] == ["The coming hours", "Charts", "Needs attention"]
    assert (
        "No forecast reaches the present" in found["The coming hours"]
        and "F2|Its meter repeats" in found["Needs attention"]
    )
    assert re.findall(r"checked> (\w+)", page)[:2] == ["book", "F2"] and page.count('class="choice"') == 4
    assert "book|30 min|" in found["Portfolios"] and "book" not in found["By farm"]
    metered, corrected = map(int, re.search(r"F0\|(\d+)\|(\d+)\|", found["Metered and corrected"]).groups())
    assert corrected - metered == 7 and "F1" not in found["Metered and corrected"]
    query = """SELECT 100 * avg(1 - fleet / own) FROM (
                   SELECT sum(crps) FILTER (WHERE model = 'fleet') AS fleet,
                          sum(crps) FILTER (WHERE model = 'online-quantile') AS own
                   FROM galecast.scores GROUP BY farm_id) farms"""
    [(cut,)] = site.sql(query)
    assert all(text in found["What each input is worth"] for text in (f"Neighbours|{cut:.2f}|", "weather|0.00|"))
    site.cli("report", "--farm", "book")
    assert list(sections(Path("report.html").read_text()))[1:4] == ["Charts", "Needs attention", "Portfolios"]


def test_the_report_has_words_for_every_documented_reason():
    table = (ROOT / "docs/sql.md").read_text().split("| Reason | When |")[1].split("\n\n")[0]
    reasons = {name for row in table.splitlines()[2:] for name in re.findall(r"`(\w+)`", row.split("|")[1])}
    assert reasons == attention.WORDS.keys() - {"awaiting_actions"}
