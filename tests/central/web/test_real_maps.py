import pytest

from gridfence_central.dispatch.models import load_models, register
from gridfence_central.settings import FeederSettings
from tests.support.fleet import NOON


@pytest.mark.slow
def test_every_public_feeder_has_a_map_with_all_of_its_customers_spread_out(make_web, reference, tmp_path):
    web = make_web()
    masters = sorted(reference.glob("data/feeders/*/Master.dss"))
    assert masters
    for master in masters:
        name, study = master.parent.name, tmp_path / f"{master.parent.name}.toml"
        study.write_text(f"[network]\nfeeder = '{master}'\n[participants]\nsites = 0.25")
        [model] = load_models([FeederSettings(name=name, study=study, site_prefix=f"{name}-")])
        with web.operations.store.write() as connection:
            register(connection, model, NOON)
        layout = web.client("viewer").get(f"feeders/{name}/map").json()
        assert [customer["name"] for customer in layout["customers"]] == list(model.case.feeder.customers)
        assert len({(bus["x"], bus["y"]) for bus in layout["buses"]}) > len(layout["buses"]) / 4, name
