"""What the probes say, and the HTTP endpoint that serves them with the metrics."""

import logging
import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from prometheus_client import CONTENT_TYPE_LATEST, generate_latest

from galecast.errors import Failure, GalecastError
from galecast.services import metrics
from galecast.settings import Settings

DEFAULT_PORTS = {"run": 9464, "score": 9465, "fleet": 9466}
STALLED_SECONDS = 300  # Longer than any one step of the loop may wait for a server.

log = logging.getLogger(__name__)


class Health:
    """Liveness is the loop turning, with nothing wrong that needs an operator. Readiness is its doing its work."""

    def __init__(self) -> None:
        self.assigned = False
        self.failure: Failure | None = None  # It stands until work has got through again.
        self._failing_since: dict[float, float] = {}  # By patience, so that a long outage does not use up a short one.
        self.blocked = False
        self.beat()

    def beat(self) -> None:
        self._last_beat = time.monotonic()

    def fail(self, failure: Failure) -> None:
        since = self._failing_since.setdefault(failure.patience, time.monotonic())
        self.failure, self.blocked = failure, time.monotonic() - since >= failure.patience

    def mend(self) -> None:
        self.failure, self.blocked = None, False
        self._failing_since.clear()

    @property
    def alive(self) -> bool:
        return not self.blocked and time.monotonic() - self._last_beat < STALLED_SECONDS

    @property
    def ready(self) -> bool:
        return self.alive and self.assigned and not self.failure


def serve(settings: Settings, service: str, health: Health) -> ThreadingHTTPServer:
    class Handler(BaseHTTPRequestHandler):
        def do_GET(self) -> None:
            path, failure = self.path.partition("?")[0], health.failure
            good = {"/metrics": True, "/healthz": health.alive, "/readyz": health.ready}.get(path)
            status = 404 if good is None else 200 if good else 503
            text = failure.text if status == 503 and failure else self.responses[status][0]
            self.send_response(status)
            self.send_header("Content-Type", CONTENT_TYPE_LATEST)
            self.end_headers()
            self.wfile.write(generate_latest() if path == "/metrics" else f"{text}\n".encode(errors="replace"))

        def log_message(self, format: str, *args: object) -> None:
            """Probes would drown the log."""

    metrics.READY.set_function(lambda: health.ready)
    metrics.BLOCKED.set_function(lambda: health.blocked)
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
