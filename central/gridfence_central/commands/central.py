"""`gridfence central`: the operator's service."""

import logging
import os
import signal
import threading
from pathlib import Path
from typing import Annotated

import typer

from gridfence_shared.cli import Overrides

log = logging.getLogger(__name__)


def central(
    config: Annotated[Path, typer.Argument(help="The configuration file.")], overrides: Overrides = None
) -> None:
    """Run the operator's service: rolling envelopes, compliance, the API and the dashboard."""
    stop = threading.Event()
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: stop.set())
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # Its threads would spin while ingest waits.

    from gridfence_central.service.central import Central
    from gridfence_central.settings import load_settings

    with Central(load_settings(config, overrides or ())) as service:
        if service.url:
            log.info("the dashboard and the API are at %s", service.url)
        while not stop.wait(1):
            pass
        log.info("stopping")
