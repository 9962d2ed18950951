"""Every refusal has one shape: a status, and a sentence in `detail`."""

import json
import logging
from collections.abc import Mapping
from http import HTTPStatus
from typing import Any

from fastapi.exceptions import RequestValidationError
from pydantic import BaseModel
from sqlalchemy.exc import OperationalError
from sqlalchemy.exc import TimeoutError as PoolTimeoutError
from starlette.exceptions import HTTPException
from starlette.responses import Response

from gridfence_central.store import NotFoundError
from gridfence_central.store.database import describe_fault
from gridfence_shared.errors import InputError

log = logging.getLogger(__name__)

EXPECTED_ERRORS = (
    HTTPException,
    RequestValidationError,
    InputError,
    NotFoundError,
    OperationalError,
    PoolTimeoutError,
)
_MAX_FAULTS_SHOWN = 5
_MEANINGS = {
    400: "The body cannot be read.",
    401: "The token is missing, unknown, expired or revoked.",
    403: "This needs an operator's token.",
    404: "There is no such site, feeder or record.",
    413: "The body is too large.",
    422: "A parameter or the body is wrong.",
    429: "Too many requests. `Retry-After` says how long to wait.",
    503: "The database cannot be reached.",
}


class Problem(BaseModel):
    detail: str


def documented(*statuses: int) -> dict[int | str, dict[str, Any]]:
    """Refusals, as OpenAPI lists them."""
    return {status: {"model": Problem, "description": _MEANINGS[status]} for status in statuses}


def problem_response(error: Exception) -> Response:
    """The answer to one of `EXPECTED_ERRORS`."""
    match error:
        case HTTPException():
            return _response(error.status_code, error.detail, error.headers)
        case RequestValidationError():
            faults = [_describe(fault) for fault in error.errors()[:_MAX_FAULTS_SHOWN]]
            return _response(HTTPStatus.UNPROCESSABLE_ENTITY, " ".join(faults))
        case NotFoundError():
            return _response(HTTPStatus.NOT_FOUND, f"{str(error)[:1].upper()}{str(error)[1:]}.")
        case InputError():
            return _response(HTTPStatus.UNPROCESSABLE_ENTITY, str(error))
        case _:
            log.warning("a request failed in the database: %s", describe_fault(error))
            return _response(HTTPStatus.SERVICE_UNAVAILABLE, _MEANINGS[503], {"Retry-After": "5"})


def _describe(fault: Mapping[str, Any]) -> str:
    source, *path = fault["loc"]
    place = source if fault["type"] == "json_invalid" else ".".join(map(str, path)) or source
    return f"{place}: {fault['msg'].removeprefix('Value error, ').rstrip('.')}."


def _response(status: int, detail: str, headers: Mapping[str, str] | None = None) -> Response:
    # Escaped to ASCII, since `detail` may quote input that UTF-8 cannot encode.
    return Response(json.dumps({"detail": detail}), status, headers, media_type="application/json")
