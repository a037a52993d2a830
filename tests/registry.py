"""A local server that follows the documented REST API of a Schema Registry."""

import base64
import json
import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl, unquote, urlparse

from confluent_kafka.schema_registry import Schema, SchemaRegistryClient
from confluent_kafka.schema_registry.avro import AvroSerializer
from confluent_kafka.serialization import MessageField, SerializationContext

LOGIN = "desk:battery-staple"


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        server, path = self.server, [unquote(part) for part in urlparse(self.path).path.split("/")[1:]]
        body = json.loads(self.rfile.read(int(self.headers.get("Content-Length", 0))) or "null")
        server.requests.append(self.path)
        if server.is_down:
            status, reply = 503, {"error_code": 50003, "message": "Unavailable"}
        elif self.headers.get("Authorization") != f"Basic {base64.b64encode(LOGIN.encode()).decode()}":
            status, reply = 401, {"error_code": 401, "message": "Unauthorized"}
        elif server.forbids(self.path):
            status, reply = 403, {"error_code": 403, "message": "Forbidden (missing required ACLs)"}
        else:
            status, reply = self.answer(path, body)
        self.send_response(status)
        self.end_headers()
        self.wfile.write(json.dumps(reply).encode())

    do_POST = do_GET

    def answer(self, path, body):
        schemas = self.server.schemas
        if path[:2] == ["schemas", "ids"]:
            if int(path[2]) >= 2**31:  # Java cannot parse it, and so finds no such path.
                return 404, {"error_code": 404, "message": "HTTP 404 Not Found"}
            subject = dict(parse_qsl(urlparse(self.path).query)).get("subject")
            found = self.server.contexts.get(subject, schemas)[int(path[2]) - 1 : int(path[2])]
            fields = "schema", "schemaType", "references"
            if found:
                return 200, {name: found[0][name] for name in fields if name in found[0]}
            return 404, {"error_code": 40403, "message": "Schema not found"}
        if path[0] != "subjects":
            return 404, {"error_code": 404, "message": "HTTP 404 Not Found"}
        if path == ["subjects"]:
            return 200, sorted({each["subject"] for each in schemas})
        versions = [each for each in schemas if each["subject"] == path[1]]
        if not body:
            return 200, versions[int(path[3]) - 1]
        schemas.append({**body, "subject": path[1], "version": len(versions) + 1, "id": len(schemas) + 1})
        return 200, schemas[-1]

    def log_message(self, *arguments):
        pass


class Registry(ThreadingHTTPServer):
    def __init__(self):
        super().__init__(("127.0.0.1", 0), Handler)
        self.schemas, self.requests, self.is_down = [], [], False
        self.forbids = lambda path: False
        self.contexts = {}  # The schemas of each subject that is outside the default context.
        self.url = f"http://{LOGIN}@127.0.0.1:{self.server_port}"
        self.client = SchemaRegistryClient({"url": self.url})

    def serializer(self, schema, references=()):
        """The real Avro serializer, which registers its schema here."""
        serialize = AvroSerializer(
            self.client,
            Schema(json.dumps(schema), "AVRO", list(references)),
            conf={"subject.name.strategy": lambda *_: "readings-value"},
        )
        return lambda value: serialize(value, SerializationContext("readings", MessageField.VALUE))


@contextmanager
def running_registry(tls=None):
    with Registry() as server:
        if tls:
            server.socket = tls.wrap_socket(server.socket, server_side=True)
        threading.Thread(target=server.serve_forever, args=[0.02]).start()
        try:
            yield server
        finally:
            server.shutdown()


def record_schema(name="Reading", **fields):
    return {"type": "record", "name": name, "fields": [{"name": key, "type": kind} for key, kind in fields.items()]}


MICROS = {"type": "long", "logicalType": "timestamp-micros"}
DECIMAL = {"type": "bytes", "logicalType": "decimal", "precision": 10, "scale": 2}
READING = record_schema(site_code="string", ts=MICROS, active_power_kw=["null", DECIMAL])
FIELDS = "farm_id=site_code,period_start=ts,power_kw=active_power_kw"
