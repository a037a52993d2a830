"""`galecast export` for 1,000 farms, with one forecast of each in the archive and with 200."""

import time

from galecast.store import archive
from tests.benchmarks.common import new_site, show
from tests.desk.test_export import kept

FARMS, EARLIER = 1000, 199


def seconds(site):
    started = time.perf_counter()
    assert site.spawn("export", "--as-of", "2024-07-01T11:00Z", "--out", "bid.csv").wait() == 0
    return time.perf_counter() - started


def main(stack):
    with new_site(stack) as site:
        with site.engine.begin() as connection:
            archive.save(connection, "live", [kept(f"F{i}", "2024-07-01T10:30Z") for i in range(FARMS)], 0)
        site.sql(
            """INSERT INTO galecast.checkpoints (run, farm_id, key_hash, newest)
               SELECT run, farm_id, 0, origin FROM galecast.archive"""
        )
        small = min(seconds(site) for _ in range(2))
        site.sql(
            """INSERT INTO galecast.archive
               SELECT (jsonb_populate_record(a, jsonb_build_object('issued_at', issued_at - n * interval '30 min'))).*
               FROM galecast.archive a, generate_series(1, %s) AS n""",
            EARLIER,
        )
        large = min(seconds(site) for _ in range(2))
    work = f"A bid file for {FARMS:,} farms, with {FARMS * (EARLIER + 1):,} forecasts kept"
    show(work, f"{large:.1f} s", f"with {FARMS:,}: {small:.1f} s", f"{large / small:.2f}")
