"""The application, put together."""

import mimetypes
import os
import warnings
from importlib.metadata import version
from pathlib import Path
from urllib.parse import urlencode

from fastapi import Depends, FastAPI
from fastapi.security import HTTPBearer
from starlette.middleware import Middleware
from starlette.middleware.gzip import GZipMiddleware
from starlette.responses import FileResponse
from starlette.staticfiles import StaticFiles

from gridfence_central.service.operations import Operations
from gridfence_central.web import monitoring
from gridfence_central.web.access import Gate
from gridfence_central.web.api import compliance, control, feeders, leases, overview, records, sites
from gridfence_central.web.headers import SecurityHeaders
from gridfence_central.web.limits import BodyLimit, RateLimit
from gridfence_central.web.problems import EXPECTED_ERRORS, documented, problem_response
from gridfence_shared.clock import SystemClock

_STATIC = Path(__file__).with_name("static")


def create_app(operations: Operations) -> FastAPI:
    """The API and the dashboard. `GRIDFENCE_ADMIN_TOKEN`, if it is set, is an operator's token."""
    settings = operations.settings.http
    admin_token = os.environ.get("GRIDFENCE_ADMIN_TOKEN", "").strip()
    limit = RateLimit(settings.requests_per_minute, SystemClock())  # Load is real, even in simulated time.
    metrics = monitoring.Metrics(operations)
    app = FastAPI(
        title="Gridfence central",
        version=version("gridfence"),
        description="Powers are in kW and kvar, with export positive. Periods are half-open.",
        docs_url=None,  # Both viewers would load their code from elsewhere.
        redoc_url=None,
        generate_unique_id_function=lambda route: route.name,
        middleware=[
            Middleware(SecurityHeaders),
            Middleware(monitoring.Timing, metrics=metrics),
            Middleware(GZipMiddleware, minimum_size=4000, compresslevel=1),
            Middleware(Gate, operations=operations, limit=limit, admin_token=admin_token),
            Middleware(BodyLimit, max_bytes=settings.max_body_bytes),
        ],
    )
    app.state.operations = operations
    app.state.metrics = metrics
    for error in EXPECTED_ERRORS:
        app.add_exception_handler(error, lambda _request, error: problem_response(error))
    _add_api(app)
    _add_dashboard(app)
    return app


def sign_in_link(url: str, token: str, feeder: str | None = None) -> str:
    """A link that opens the dashboard signed in. The token is in the fragment, which is never sent."""
    if feeder is None:
        return f"{url}/#{urlencode({'token': token})}"
    return f"{url}/#/feeder?{urlencode({'name': feeder, 'token': token})}"


def _add_api(app: FastAPI) -> None:
    # FastAPI mutes this itself as it builds routes, but at the first request, in a way that threads can undo.
    warnings.filterwarnings("ignore", "The 'alias' attribute with value", module="pydantic")
    app.include_router(monitoring.router)
    bearer = Depends(HTTPBearer(auto_error=False))  # Tells OpenAPI what the gate enforces.
    refusals = documented(401, 404, 422, 429, 503)
    for part in (overview, sites, feeders, leases, compliance, control, records):
        app.include_router(part.router, prefix="/api/v1", dependencies=[bearer], responses=refusals)


def _add_dashboard(app: FastAPI) -> None:
    mimetypes.add_type("text/javascript", ".js")  # Windows may say text/plain, which browsers will not run.
    app.add_route("/", lambda _request: FileResponse(_STATIC / "index.html"), include_in_schema=False)
    app.mount("/static", StaticFiles(directory=_STATIC))
