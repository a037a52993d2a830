"""Replays of 128 farms and what they store, beside the release's: python -m tests.benchmarks.history [ROUNDS]."""

import statistics
import sys
import time
from collections import defaultdict
from contextlib import closing

import psutil

from galecast.local.simulate import simulated_power
from tests.benchmarks.common import DEFAULTS, build, show
from tests.data import reading
from tests.site import Site, servers

FARMS, YEAR = 128, 17_520
VIEWS = "rolling_crps", "farm_attention", "reliability WHERE farm_id = 'F1'"
QUERIES = [(view, jit) for view in VIEWS for jit in ("off", "on")]
GROWING = ["outcomes", "period_scores", "day_scores"]  # The other tables hold only recent days.


def seconds_for(site, view, jit):
    with site.engine.connect() as connection:
        connection.exec_driver_sql(f"SET LOCAL jit = {jit}")
        started = time.perf_counter()
        connection.exec_driver_sql(f"SELECT * FROM galecast.{view}").all()
        return time.perf_counter() - started


def replay(source, released):
    """In a database of its own, on the source's topics."""
    site, days = Site(source.stack, init=False, **DEFAULTS, topic_prefix=source.name), source.periods / 48
    assert site.spawn("init", **build(released)).wait() == 0
    site.sql("CHECKPOINT")
    started, process, memory = time.perf_counter(), site.spawn("replay", "--run", "r", **build(released)), 0
    while psutil.Process(process.pid).status() != psutil.STATUS_ZOMBIE:
        memory = max(memory, psutil.Process(process.pid).memory_info().rss / 2**20)
        time.sleep(0.1)
    found = {"seconds": time.perf_counter() - started, "memory": memory}
    assert process.wait() == 0, process.log()
    assert site.sql("SELECT count(*) FROM galecast.outcomes") == [(FARMS * source.periods,)]
    sizes = dict(site.sql("SELECT relname, pg_total_relation_size(relid) / 1000.0 FROM pg_stat_user_tables"))
    found |= {table: float(sizes[table]) / FARMS / days for table in GROWING}
    found["growth"] = sum(found[table] for table in GROWING)
    found["rest"] = float(sum(sizes.values())) / FARMS - found["growth"] * days
    if not released:
        site.sql("ANALYZE")
        for query in QUERIES:
            found[query] = statistics.median(seconds_for(site, *query) for _ in range(3))
    site.engine.dispose()
    site.administer(f"DROP DATABASE {site.name} WITH (FORCE)")
    print(f"{days:.0f} days, {'the release' if released else 'this build'}: {found['seconds']:.1f} s", file=sys.stderr)
    return found


def filled(stack, periods):
    site, power = Site(stack, **DEFAULTS), [simulated_power(periods, 100, seed).tolist() for seed in range(FARMS)]
    site.send(reading(f"F{farm}", i, power[farm][i]) for i in range(periods) for farm in range(FARMS))
    site.periods = periods
    return closing(site)


if __name__ == "__main__":
    with servers() as running, filled(running, YEAR) as whole, filled(running, YEAR // 10) as part:
        replay(part, released=True)  # So that the release has compiled its kernels.
        results = defaultdict(list)
        for _ in range(int(sys.argv[1]) if sys.argv[1:] else 3):
            for name, arguments in {"tenth": (part, False), "year": (whole, False), "old": (whole, True)}.items():
                results[name].append(replay(*arguments))
    tenth, year, old = (
        {figure: statistics.median(each[figure] for each in rounds) for figure in rounds[0]}
        for rounds in results.values()
    )
    for work, other, target in (("the release", old, "0.5 or less"), ("a tenth of it", tenth, "11 or less")):
        ours, theirs = (f"{each['seconds']:.0f} s, {each['memory']:.0f} MB" for each in (year, other))
        show(f"Replay of a year, against {work}", ours, theirs, f"{year['seconds'] / other['seconds']:.2f}", target)
    for name in ("growth", *GROWING):
        show(f"kB a farm and day: {name}", f"{year[name]:.1f}", f"{old[name]:.1f}", f"{year[name] / old[name]:.2f}", "")
    show("kB a farm in the other tables", f"{year['rest']:.0f}", f"{old['rest']:.0f}", "", "")
    for query in QUERIES:
        work = "`{}` with jit {}, a year stored".format(*query)
        show(work, f"{year[query]:.2f} s", f"a tenth: {tenth[query]:.2f} s", "", "")
