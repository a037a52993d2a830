"""Input as other tools write it, beside the plain form that it means."""

import json

from tests.data import FIRST, action, reading

HEADER = b"\0\0\0\0\x2a"
READING = reading("F", 0, 62.5, revision=1, capacity_mw=130.0)
BID = action("F", 0, -28.0, action_id="5001")
TEXT = json.dumps(READING)

DIALECTS = [
    (READING, HEADER + TEXT.encode()),
    (READING, TEXT.encode("utf-8-sig")),
    (READING, TEXT.encode("utf-16")),
    (READING, {"schema": {"type": "struct", "fields": [{"field": "power_mw", "type": "double"}]}, "payload": READING}),
    (READING, {"schema": None, "payload": READING}),
    (READING, {"schema": {"type": "string"}, "payload": TEXT}),
    (READING, {**READING, "period_start": FIRST * 1_800_000}),
    (READING, {**READING, "period_start": str(FIRST * 1_800_000)}),
    (READING, {**READING, "period_start": "2024-01-01T00:00Z"}),
    (READING, {**READING, "period_start": "2024-01-01 00:00:00+00"}),
    (READING, {**READING, "period_start": "2024-01-01 05:30:00.000 +0530"}),
    (READING, {**READING, "power_mw": "62.5", "capacity_mw": "1.3e2", "revision": "1"}),
    (READING, {**READING, "revision": 1.0}),
    ({**READING, "revision": 0}, {**READING, "revision": None}),
    (BID, {**BID, "action_id": 5001}),
    (BID, {**BID, "action_id": 5001.0}),
    ({**BID, "action_id": ""}, {**BID, "action_id": None}),
    (BID, {**BID, "side": "BID", "volume_mwh": "-28"}),
]
