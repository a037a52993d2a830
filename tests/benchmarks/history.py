"""A replay against one of a tenth as much history; what it stores; and the views' times on that."""

import statistics
import time

import psutil

from tests.benchmarks.common import new_site, show
from tests.data import fleet

FARMS, DAYS = 32, 300
VIEWS = "rolling_crps", "farm_attention", "reliability WHERE farm_id = 'F1'"
GROWING = ["outcomes", "period_scores", "day_scores"]  # The other tables hold only recent days.


def seconds_for(site, view, jit):
    with site.engine.connect() as connection:
        connection.exec_driver_sql(f"SET LOCAL jit = {jit}")
        started = time.perf_counter()
        connection.exec_driver_sql(f"SELECT * FROM galecast.{view}").all()
        return time.perf_counter() - started


def replay(stack, days):
    periods = 48 * days + 24  # It ends at noon, since a window's first day is then read half from raw scores.
    with new_site(stack) as site:
        site.send(fleet(FARMS, periods))
        site.sql("CHECKPOINT")
        started, process, memory = time.perf_counter(), site.spawn("replay", "--run", "r"), 0
        while psutil.Process(process.pid).status() != psutil.STATUS_ZOMBIE:
            memory = max(memory, psutil.Process(process.pid).memory_info().rss / 2**20)
            time.sleep(0.1)
        found = {"seconds": time.perf_counter() - started, "memory": memory}
        assert process.wait() == 0, process.log()
        assert site.sql("SELECT count(*) FROM galecast.outcomes") == [(FARMS * periods,)]
        sizes = dict(site.sql("SELECT relname, pg_total_relation_size(relid) / 1000.0 FROM pg_stat_user_tables"))
        found |= {table: float(sizes[table]) / FARMS / days for table in GROWING}
        site.sql("ANALYZE")
        for query in ((view, jit) for view in VIEWS for jit in ("off", "on")):
            found[query] = statistics.median(seconds_for(site, *query) for _ in range(3))
        return found


def main(stack):
    tenth, whole = replay(stack, DAYS // 10), replay(stack, DAYS)
    ours, theirs = (f"{each['seconds']:.0f} s, {each['memory']:.0f} MB" for each in (whole, tenth))
    show(
        f"Replay of {DAYS} days of {FARMS} farms",
        ours,
        f"a tenth: {theirs}",
        f"{whole['seconds'] / tenth['seconds']:.1f}",
    )
    show("kB a farm and day", ", ".join(f"{table} {whole[table]:.1f}" for table in GROWING), "", "")
    for view in VIEWS:
        ours, theirs = whole[view, "off"], tenth[view, "off"]
        show(
            f"`{view}`",
            f"{ours:.2f} s; {whole[view, 'on']:.2f} s with jit",
            f"a tenth: {theirs:.2f} s",
            f"{ours / theirs:.1f}",
        )
