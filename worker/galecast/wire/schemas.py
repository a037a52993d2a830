"""JSON Schemas and the AsyncAPI document, from the message types. `make schemas` writes them to docs/schemas."""

import json
import sys
from importlib.metadata import version
from pathlib import Path
from typing import Any

import msgspec

from galecast.wire.dead_letters import REASONS
from galecast.wire.input_kinds import INPUT_KINDS
from galecast.wire.messages import Current, Forecast, Observation

CHANNELS: dict[str, tuple[type[msgspec.Struct] | None, str]] = {
    **{kind.name: (kind.message, "receive") for kind in INPUT_KINDS},
    "forecasts": (Forecast, "send"),
    "forecasts.current": (Current, "send"),
    "forecasts.shadow": (Forecast, "send"),
    "forecasts.fleet": (Forecast, "send"),
    "forecasts.day-ahead": (Forecast, "send"),
    "observations": (Observation, "send"),
    "dead-letters": (None, "send"),
}
TEXT = {"type": "string"}
DEAD_LETTER = {
    "description": "A refused record, with its original key and bytes.",
    "contentType": "application/octet-stream",
    "headers": {
        "type": "object",
        "required": ["reason", "detail", "topic", "partition", "offset"],
        "properties": {
            "reason": {"enum": list(REASONS)},
            **dict.fromkeys(("detail", "topic", "partition", "offset"), TEXT),
            "truncated": {"const": "true"},
        },
    },
}


def documents() -> dict[str, str]:
    kinds = list(dict.fromkeys(kind for kind, _ in CHANNELS.values() if kind))
    payloads, schemas = msgspec.json.schema_components(kinds, ref_template="#/components/schemas/{name}")
    key = {"kafka": {"key": {**TEXT, "description": "The farm_id, partitioned with murmur2."}}}
    messages: dict[str, Any] = {
        k.__name__: {"payload": p, "bindings": key} for k, p in zip(kinds, payloads, strict=True)
    }
    channels, operations = {}, {}
    for topic, (kind, action) in CHANNELS.items():
        name, channel = kind.__name__ if kind else "DeadLetter", topic.replace(".", "-")
        channels[channel] = {
            "address": f"{{prefix}}.{topic}",
            "parameters": {"prefix": {"default": "wind", "description": "GALECAST_TOPIC_PREFIX"}},
            "messages": {name: {"$ref": f"#/components/messages/{name}"}},
        }
        operations[f"{action}-{channel}"] = {"action": action, "channel": {"$ref": f"#/channels/{channel}"}}
    found: dict[str, Any] = {
        "asyncapi.json": {
            "asyncapi": "3.0.0",
            "info": {"title": "Galecast", "version": version("galecast")},
            "defaultContentType": "application/json",
            "channels": channels,
            "operations": operations,
            "components": {"messages": {**messages, "DeadLetter": DEAD_LETTER}, "schemas": schemas},
        }
    }
    for kind in kinds:
        dialect = {"$schema": "https://json-schema.org/draft/2020-12/schema"}
        found[f"{kind.__name__.lower()}.schema.json"] = dialect | msgspec.json.schema(kind)
    return {name: json.dumps(document, indent=2) + "\n" for name, document in found.items()}


if __name__ == "__main__":
    for file_name, text in documents().items():
        Path(sys.argv[1], file_name).write_text(text)
