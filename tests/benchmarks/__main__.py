"""`make bench`: runs the named parts, or all of them, and prints a table row for each comparison."""

import contextlib
import sys
import tempfile
import time

from tests.benchmarks import (
    backtest,
    bursts,
    export,
    fleet,
    flood,
    history,
    large_portfolio,
    live,
    notices,
    reading,
    study,
    throughput,
)
from tests.benchmarks.common import new_site
from tests.site import servers

WITHOUT_SERVERS = {
    "study": study.main,
    "backtest": backtest.main,
    "reading": reading.main,
    "notices": notices.main,
    "portfolio": large_portfolio.main,
}
WITH_SERVERS = {
    "throughput": throughput.against_the_bare_loop,
    "quix": throughput.against_quix_streams,
    "avro": throughput.avro_against_json,
    "codecs": throughput.without_each_codec,
    "latency": bursts.latency,
    "scale": bursts.scale,
    "runs": bursts.runs,
    "live": live.main,
    "sizes": live.sizes,
    "export": export.main,
    "flood": flood.main,
    "fleet": fleet.main,
    "replay": history.main,
}

if __name__ == "__main__":
    chosen = sys.argv[1:] or [*WITHOUT_SERVERS, *WITH_SERVERS]
    if unknown := set(chosen) - {*WITHOUT_SERVERS, *WITH_SERVERS}:
        sys.exit(
            f"There is no part {unknown.pop()!r}. Choose from models, {', '.join(WITHOUT_SERVERS | WITH_SERVERS)}."
        )
    with contextlib.ExitStack() as cleanup:
        cleanup.enter_context(contextlib.chdir(cleanup.enter_context(tempfile.TemporaryDirectory())))
        stack = cleanup.enter_context(servers()) if WITH_SERVERS.keys() & chosen else None
        if stack:
            # librdkafka can crash when it asks for a group's offsets before the broker has a group coordinator.
            with new_site(stack) as site:
                site.run()
        for part in chosen:
            started = time.perf_counter()
            WITH_SERVERS[part](stack) if part in WITH_SERVERS else WITHOUT_SERVERS[part]()
            print(f"({part} took {time.perf_counter() - started:.0f} s)", flush=True)
