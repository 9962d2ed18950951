"""Schedules and leases that a controller must refuse."""

import json
from datetime import timedelta
from typing import Any

from gridfence_shared.messages import MAX_MESSAGE_BYTES, Lease, Schedule
from gridfence_simulators.hil.scenario import Spoiling


def encode(message: Schedule | Lease, spoil: Spoiling | None) -> str:
    table: dict[str, Any] = json.loads(message.encode())
    match spoil:
        case None:
            return message.encode()
        case "malformed":
            return message.encode()[:-20]
        case "oversized":
            table["padding"] = " " * MAX_MESSAGE_BYTES
        case "non-convex":
            for region in table.get("envelopes", [table]):
                region["vertices"] = [[-9, -9], [9, -9], [0, 0], [9, 9], [-9, 9]]
        case "older" | "far-future":
            shift = timedelta(days=-365 if spoil == "older" else 365)
            for key in {"issued_at", "expires_at"}.intersection(table):
                table[key] = (getattr(message, key) + shift).isoformat()
        case "other-site":
            table["site"] = "someone else"
    return json.dumps(table)
