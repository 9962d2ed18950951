"""Health, readiness and metrics. They need no token, and so they name no site or feeder."""

import time
from collections.abc import Iterator, Mapping
from http import HTTPStatus
from typing import Literal

import prometheus_client as prometheus
from fastapi import APIRouter, Request, Response
from fastapi.responses import PlainTextResponse
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector
from pydantic import BaseModel
from sqlalchemy.exc import SQLAlchemyError
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from gridfence_central.service.operations import Operations
from gridfence_central.web.api.context import Central, snapshot
from gridfence_central.web.api.overview import count_fleet
from gridfence_central.web.problems import documented

router = APIRouter(tags=["monitoring"])


class Health(BaseModel):
    status: Literal["ok"]


class Readiness(BaseModel):
    ready: bool
    checks: dict[str, bool]


@router.get("/healthz")
async def health() -> Health:
    """The process is up. This depends on nothing else."""
    return Health(status="ok")


@router.get("/readyz", responses={503: {"model": Readiness, "description": "Not ready."}, **documented(429)})
def readiness(central: Central, response: Response) -> Readiness:
    """Whether central can do its work, check by check."""
    checks = central.readiness()
    if not all(checks.values()):
        response.status_code = HTTPStatus.SERVICE_UNAVAILABLE
    return Readiness(ready=all(checks.values()), checks=checks)


@router.get("/metrics", response_class=PlainTextResponse, responses=documented(429))
def metrics(request: Request) -> Response:
    """Metrics in Prometheus's text format."""
    text = prometheus.generate_latest(request.app.state.metrics.registry)
    return Response(text, media_type="text/plain; version=0.0.4; charset=utf-8")


class Metrics(Collector):
    """One application's registry. The service's own figures are read afresh at each scrape."""

    def __init__(self, operations: Operations) -> None:
        self._operations = operations
        self.registry = prometheus.CollectorRegistry()
        self.registry.register(self)
        prometheus.ProcessCollector(registry=self.registry)
        self.requests = prometheus.Histogram(
            "gridfence_http_request_duration_seconds",
            "Time until an answer begins.",
            ("operation", "status"),
            buckets=(0.01, 0.05, 0.2, 1, 5),
            registry=self.registry,
        )

    def collect(self) -> Iterator[Metric]:
        for name, total in self._operations.counters().items():
            words = name.replace("_", " ").capitalize()
            yield CounterMetricFamily(f"gridfence_{name}", f"{words}, by this process.", total)
        yield _gauges("gridfence_ready", "Checks of readiness.", "check", self._operations.readiness())
        try:
            with snapshot(self._operations) as view:
                fleet = count_fleet(view)
        except SQLAlchemyError:
            return  # The rest matters most when the database is down.
        yield _gauges("gridfence_sites", "Sites, by state.", "state", fleet.sites.model_dump())
        yield GaugeMetricFamily(
            "gridfence_sites_unacknowledged", "Sites yet to accept.", fleet.unacknowledged
        )
        yield GaugeMetricFamily("gridfence_alerts_open", "Alerts that have not cleared.", fleet.open_alerts)
        yield GaugeMetricFamily("gridfence_curtailments", "Curtailments in force.", fleet.curtailments)


class Timing:
    """Times each request under the name of its route, since a path may hold a site's name."""

    def __init__(self, app: ASGIApp, metrics: Metrics) -> None:
        self._app = app
        self._metrics = metrics

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        began_s = time.perf_counter()

        def observe(status: int) -> None:
            operation = getattr(scope.get("route"), "name", None) or "other"
            self._metrics.requests.labels(operation, int(status)).observe(time.perf_counter() - began_s)

        async def send_timed(message: Message) -> None:
            if message["type"] == "http.response.start":
                observe(message["status"])
            await send(message)

        try:
            await self._app(scope, receive, send_timed)
        except Exception:
            observe(HTTPStatus.INTERNAL_SERVER_ERROR)
            raise


def _gauges(name: str, meaning: str, label: str, values: Mapping[str, float]) -> Metric:
    family = GaugeMetricFamily(name, meaning, labels=[label])
    for key, value in values.items():
        family.add_metric([key], value)
    return family
