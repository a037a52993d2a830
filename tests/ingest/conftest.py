"""A local server that behaves as Open-Meteo documents."""

import json
import threading
from datetime import UTC, datetime
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl, urlparse

import pytest

KEY = "hunter2"


class OpenMeteo(BaseHTTPRequestHandler):
    def do_GET(self):
        query = dict(parse_qsl(urlparse(self.path).query))
        self.server.queries.append(query)
        status, reason = self.server.failures.pop(0) if self.server.failures else (200, None)
        # The archive lacks each day's second run. A test's failure goes first, since it may meet any run.
        refused = not reason and query.get("run", "").endswith("T06:00")
        is_streamed = query["latitude"].count(",") >= 9
        self.send_response(400 if refused and not is_streamed else status)
        self.end_headers()
        if reason or (refused and is_streamed):
            streamed = "[Unexpected error while streaming data: modelRunUnavailable"
            return self.wfile.write((json.dumps({"error": True, "reason": reason}) if reason else streamed).encode())
        began = datetime.fromisoformat(query.get("run", f"{datetime.now(UTC):%F}")).replace(tzinfo=UTC)
        speed, direction = query["hourly"].split(",")
        places = [
            {
                "hourly_units": {"time": "unixtime", speed: "m/s" if query["wind_speed_unit"] == "ms" else "km/h"},
                "hourly": {
                    "time": [int(began.timestamp()) + 3600 * hour for hour in range(96)],
                    speed: [None, *[float(latitude) / 10] * 95],
                    direction: [250] * 96,
                },
            }
            for latitude in query["latitude"].split(",")
        ]
        for place in places * (query["models"] == "without_100m"):
            place["hourly_units"][speed], place["hourly"][speed] = "undefined", [None] * 96
        error = {"error": True, "reason": f"No such run: {self.path}"}
        self.wfile.write(json.dumps(error if refused else places if len(places) > 1 else places[0]).encode())

    def log_message(self, *arguments):
        pass


@pytest.fixture
def weather():
    with ThreadingHTTPServer(("127.0.0.1", 0), OpenMeteo) as server:
        url, server.queries = f"http://127.0.0.1:{server.server_port}", []
        server.failures = []
        names = {"URL": url, "RUNS_URL": url, "API_KEY": KEY}
        server.env = {f"GALECAST_OPEN_METEO_{name}": value for name, value in names.items()}
        threading.Thread(target=server.serve_forever, args=[0.02]).start()
        yield server
        server.shutdown()
