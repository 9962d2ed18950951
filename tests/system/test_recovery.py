"""The backup and restore steps of docs/deployment.md, on running processes."""

import json
import shutil
import subprocess

import pytest

from tests.support.pilot import FIRM_KW, Pilot
from tests.support.postgres import Postgres
from tests.support.processes import run_gridfence, wait_until

pytestmark = pytest.mark.slow

SITE = "home20"


@pytest.fixture
def pilot(tmp_path, need_program):
    need_program("mosquitto")
    with Pilot(tmp_path, [SITE], edge={"control": {"planner": False}}) as pilot:
        wait_until(lambda: len(pilot.stored(SITE)) >= 2, what="readings")
        yield pilot


def succeed(*arguments):
    result = run_gridfence(*arguments, "--json")
    assert result.returncode == 0, result.stderr
    return json.loads(result.stdout)


def lose_and_restore(folder):
    """Archive the folder, destroy it, and unpack it again."""
    archive = folder.with_suffix(".tar.gz")
    subprocess.run(["tar", "-czf", archive, "-C", folder.parent, folder.name], check=True)
    shutil.rmtree(folder)
    subprocess.run(["tar", "-xpzf", archive, "-C", folder.parent], check=True)


def test_a_lost_database_is_restored_into_postgresql_and_sites_are_held_back_until_the_operator_says(pilot):
    backed_up = pilot.stored(SITE)
    succeed("database", "backup", pilot.config, pilot.folder / "backup.db")
    pilot.central.kill()
    for path in pilot.config.parent.glob("central.db*"):
        path.unlink()

    with Postgres() as postgres:
        pilot.config.write_text(f'database = "{postgres.new_database()}"\n{pilot.config.read_text()}')
        assert succeed("database", "restore", pilot.config, pilot.folder / "backup.db")["curtailed"] == [
            "street"
        ]
        upgrade = succeed("database", "upgrade", pilot.config)
        assert upgrade["from"] == upgrade["to"]
        before_restart = pilot.recorded(SITE)
        pilot.central.start()
        pilot.wait_until_normal()

        wait_until(lambda: pilot.status(SITE).export_limit_kw <= FIRM_KW, what="the precaution")
        (curtailment,) = pilot.items("/curtailments")
        pilot.api.delete(f"/curtailments/{curtailment['id']}").raise_for_status()
        wait_until(lambda: pilot.status(SITE).export_limit_kw > 2 * FIRM_KW, what="the full envelope")
        since = wait_until(lambda: pilot.recorded(SITE) - before_restart)
        wait_until(lambda: not pilot.missing(SITE, since), what="new readings")
        assert [r["p_kw"] for r in pilot.stored(SITE)[: len(backed_up)]] == [r["p_kw"] for r in backed_up]


def test_a_restored_gateway_keeps_its_schedule_and_its_unsent_readings(pilot):
    pilot.broker.kill()
    wait_until(lambda: pilot.status(SITE).unsent_readings >= 2, what="a backlog")
    issued_at = pilot.status(SITE).schedule_issued_at
    assert pilot.edges[SITE].stop() == 0
    recorded = pilot.recorded(SITE)
    assert pilot.missing(SITE, recorded)

    lose_and_restore(pilot.site_file(SITE).parent)
    pilot.edges[SITE].start()

    wait_until(lambda: (status := pilot.status(SITE)) and status.schedule_issued_at == issued_at)
    pilot.broker.start()
    wait_until(lambda: not pilot.missing(SITE, recorded), what="the backlog")


def test_a_restored_authority_revokes_a_site_and_the_broker_turns_it_away(pilot):
    pilot.central.kill()
    assert pilot.edges[SITE].stop() == 0
    lose_and_restore(pilot.trust.folder)

    succeed("enrol", "revoke", SITE, "--dir", pilot.trust.folder)
    pilot.broker.kill()
    pilot.broker.start()
    pilot.edges[SITE].start()

    wait_until(lambda: "revoked" in pilot.edges[SITE].log.read_text(), what="the edge to say why")
    wait_until(lambda: "broker-lost" in str(pilot.status(SITE)), what="the installer to see it")
