"""Generated requests, valid and not, against a real server on each database."""

import subprocess
import sys

import pytest

from gridfence_central.web import HttpServer
from tests.support.web import add_high_street, web_for

# Real names for some requests, so that they get past the look-up and into the queries.
CONFIG = """
[dictionaries]
sites = { values = ["calm", "gross", "mute"] }
feeders = { values = ["high-street"] }
ids = { values = [1, 2] }
times = { values = [
    "2026-01-15T12:10:00Z", "2026-01-16T00:00:00+09:30",
    "1970-01-01T00:00:00+14:00", "9000-12-31T23:59:59-12:00",
] }

[parameters]
site = { dictionary = "sites", probability = 0.7 }
feeder = { dictionary = "feeders", probability = 0.7 }
curtailment_id = { dictionary = "ids", probability = 0.7 }
run_id = { dictionary = "ids", probability = 0.7 }
start = { dictionary = "times", probability = 0.5 }
end = { dictionary = "times", probability = 0.5 }
"body.site" = { dictionary = "sites", probability = 0.7 }
"body.start" = { dictionary = "times", probability = 0.7 }
"body.expires_at" = { dictionary = "times", probability = 0.7 }
"""
CHECKS = "not_a_server_error,status_code_conformance,content_type_conformance,response_schema_conformance"


@pytest.mark.slow
@pytest.mark.timeout(1200)
def test_schemathesis_finds_no_server_error_and_no_undocumented_answer(store, database_url, tmp_path):
    add_high_street(store)
    web = web_for(store, database_url, http={"requests_per_minute": 1_000_000})
    (tmp_path / "schemathesis.toml").write_text(CONFIG)
    server = HttpServer(web.app, "127.0.0.1", 0)
    server.start()
    options = ["--checks", CHECKS, "--seed", "1", "--max-examples", "40", "--suppress-health-check", "all"]
    options += ["--header", f"Authorization: Bearer {web.tokens['operator']}"]
    options += ["--exclude-path", "/readyz"]  # Its 503 is an answer, not an error.
    try:
        command = [sys.executable, "-m", "schemathesis.cli", "run", f"{server.url}/openapi.json", *options]
        run = subprocess.run(command, capture_output=True, text=True, cwd=tmp_path)
    finally:
        server.stop()
    print(run.stdout)
    assert run.returncode == 0, run.stderr
