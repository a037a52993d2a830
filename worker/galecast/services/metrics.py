"""Every metric, and the HTTP endpoint that serves them with the two probes."""

import logging
import threading
import time
from collections import Counter as Tally
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from prometheus_client import CONTENT_TYPE_LATEST, Counter, Gauge, Histogram, generate_latest

from galecast.errors import GalecastError
from galecast.settings import Settings
from galecast.wire.dead_letters import REASONS
from galecast.wire.records import Outgoing, Record

DEFAULT_PORTS = {"run": 9464, "score": 9465}
STALLED_SECONDS = 300  # Longer than any one step of the loop may wait for a server.

CONSUMED = Counter("galecast_records_consumed", "Input records checkpointed.", ["topic"])
PUBLISHED = Counter("galecast_records_published", "Records published.", ["topic"])
DEAD_LETTERS = Counter("galecast_dead_letters", "Records refused.", ["reason"])
SCORES = Counter("galecast_scores", "Forecast steps scored.")
RETRIES = Counter("galecast_retries", "Restarts from the last checkpoint after a passing failure.")
LAG = Gauge("galecast_lag_records", "Offsets not yet checkpointed.", ["topic", "partition"])
READY = Gauge("galecast_ready", "1 while the service holds its assignment and both servers answer.")
FARMS = Gauge("galecast_farms", "Farms on this worker's partitions.")
STALE_FARMS = Gauge("galecast_stale_farms", "Farms on this worker's partitions whose newest reading is too old.")
CHECKPOINT_SECONDS = Histogram("galecast_checkpoint_seconds", "Time in a batch's database transaction.")
PUBLISH_SECONDS = Histogram("galecast_publish_seconds", "Time in a batch's Kafka transaction.")

for _reason in REASONS:
    DEAD_LETTERS.labels(_reason)  # A series that is born at 1 shows no increase, so the first would raise no alert.

log = logging.getLogger(__name__)


def set_lag(lag: dict[tuple[str, int], int]) -> None:
    for lane, records in lag.items():
        LAG.labels(*lane).set(records)


def count_batch(batch: dict[int, list[Record]], outgoing: dict[int, list[Outgoing]]) -> None:
    published, refused = Tally[str](), Tally[str]()
    for group in (group for groups in outgoing.values() for group in groups):
        published[group.topic] += len(group.values)
        if group.headers:
            refused[group.headers["reason"]] += 1
    consumed = Tally(record.topic for records in batch.values() for record in records)
    for counter, tally in ((CONSUMED, consumed), (PUBLISHED, published), (DEAD_LETTERS, refused)):
        for label, count in tally.items():
            counter.labels(label).inc(count)
    for reason, count in refused.items():
        log.warning("%d dead letter(s): %s. See `galecast dead-letters list`.", count, reason)


class Health:
    """Liveness is the loop turning, even if only to retry. Readiness is its holding an assignment."""

    def __init__(self) -> None:
        self.ready = False
        self.beat()

    def beat(self) -> None:
        self.last_beat = time.monotonic()

    @property
    def alive(self) -> bool:
        return time.monotonic() - self.last_beat < STALLED_SECONDS


def serve(settings: Settings, service: str, health: Health) -> ThreadingHTTPServer:
    class Handler(BaseHTTPRequestHandler):
        def do_GET(self) -> None:
            path = self.path.partition("?")[0]
            good = {"/metrics": True, "/healthz": health.alive, "/readyz": health.ready and health.alive}.get(path)
            status = 404 if good is None else 200 if good else 503
            self.send_response(status)
            self.send_header("Content-Type", CONTENT_TYPE_LATEST)
            self.end_headers()
            self.wfile.write(generate_latest() if path == "/metrics" else f"{self.responses[status][0]}\n".encode())

        def log_message(self, format: str, *args: object) -> None:
            """Probes would drown the log."""

    READY.set_function(lambda: health.ready)
    host, chosen = settings.metrics_host, settings.metrics_port
    # Several workers on one machine should just work, so an occupied default port gives way to a free one.
    for port in [DEFAULT_PORTS[service], 0] if chosen is None else [chosen]:
        try:
            server = ThreadingHTTPServer((host, port), Handler)
        except OSError as error:
            cause = error.strerror
            continue
        threading.Thread(target=server.serve_forever, daemon=True).start()
        log.info("Metrics and probes are at http://%s:%d.", host, server.server_port)
        return server
    raise GalecastError(f"cannot serve metrics on {host}:{chosen} ({cause}). Check GALECAST_METRICS_HOST and _PORT.")
