"""What the probes say, and the HTTP endpoint that serves them with the metrics."""

import logging
import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from prometheus_client import CONTENT_TYPE_LATEST, generate_latest

from galecast.errors import Failure, GalecastError
from galecast.services import metrics
from galecast.settings import Settings
from galecast.waiting import Call, overdue_call

DEFAULT_PORTS = {"run": 9464, "score": 9465, "fleet": 9466}
# A loop is stuck if one turn takes this many times GALECAST_TIMEOUT_SECONDS, which no chain of time limits adds up to.
TIMEOUTS_TO_STALL, LEAST_STALL_SECONDS = 30, 300

log = logging.getLogger(__name__)


class Health:
    """A service's state, for the probes.

    It is alive while its loop turns and nothing needs an operator. It is ready while it is also doing its work.
    """

    def __init__(self, timeout_seconds: float) -> None:
        self.timeout_seconds = timeout_seconds
        self.assigned = False
        self.failure: Failure | None = None  # It stands until work has got through again.
        self._failing_since: dict[float, float] = {}  # By patience, so that a long outage does not use up a short one.
        self.blocked = False
        self._last_beat: float | None = None  # None until the loop has started, since compiling may take minutes.

    def beat(self) -> None:
        self._last_beat = time.monotonic()

    def fail(self, failure: Failure) -> None:
        since = self._failing_since.setdefault(failure.patience, time.monotonic())
        self.failure, self.blocked = failure, time.monotonic() - since >= failure.patience

    def mend(self) -> None:
        self.failure, self.blocked = None, False
        self._failing_since.clear()

    @property
    def overdue_call(self) -> Call | None:
        return overdue_call(self.timeout_seconds)

    @property
    def is_stalled(self) -> bool:
        limit = max(TIMEOUTS_TO_STALL * self.timeout_seconds, LEAST_STALL_SECONDS)
        waits_too_long = overdue_call(limit) is not None
        return waits_too_long or (self._last_beat is not None and time.monotonic() - self._last_beat > limit)

    @property
    def cause(self) -> str | None:
        """Why the service is not doing its work, or None if it is."""
        if call := self.overdue_call:
            return call.describe()
        if self.failure:
            return self.failure.text
        return None if self.assigned else "The service is starting, or waits for its group to give it partitions."

    @property
    def alive(self) -> bool:
        return not self.blocked and not self.is_stalled

    @property
    def ready(self) -> bool:
        return self.alive and not self.cause


def serve(settings: Settings, service: str, health: Health) -> ThreadingHTTPServer:
    class Handler(BaseHTTPRequestHandler):
        def do_GET(self) -> None:
            path = self.path.partition("?")[0]
            good = {"/metrics": True, "/healthz": health.alive, "/readyz": health.ready}.get(path)
            status = 404 if good is None else 200 if good else 503
            text = (status == 503 and health.cause) or self.responses[status][0]
            self.send_response(status)
            self.send_header("Content-Type", CONTENT_TYPE_LATEST)
            self.end_headers()
            self.wfile.write(generate_latest() if path == "/metrics" else f"{text}\n".encode(errors="replace"))

        def log_message(self, format: str, *args: object) -> None:
            """Log nothing, since the probes would drown the log."""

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
