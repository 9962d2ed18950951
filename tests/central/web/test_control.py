"""What an operator changes through the API."""

from tests.support.fleet import rows, schedule_of
from tests.support.web import NOW

ORDER = {"site": "calm", "export_kw": 1.5, "reason": "Cable works", "expires_at": "2026-01-15T12:50:00Z"}
FORECAST = {"start": "2026-01-15T13:00:00Z", "interval_minutes": 30, "demand_kw": {"calm": [1.0, 2.0]}}


def export_limit_kw(client):
    return client.get("sites/calm").json()["envelope"]["export_kw"]


def test_a_curtailment_binds_at_once_is_recorded_and_can_be_lifted(operator, store):
    created = operator.post("curtailments", json=ORDER)
    assert (created.status_code, created.json()["actor"], created.json()["in_force"]) == (201, "otto", True)
    assert export_limit_kw(operator) == 1.5
    assert schedule_of(store, "calm").envelope_at(NOW).polygon.p_range_kw[1] == 1.5
    assert operator.get("overview").json()["curtailments"] == 1

    assert operator.delete(f"curtailments/{created.json()['id']}").status_code == 204
    assert operator.get("curtailments?active=true").json()["total"] == 0
    assert operator.get("curtailments?active=false").json()["items"][0]["lifted_at"] is not None
    lifted, curtailed = operator.get("audit?limit=2").json()["items"]
    assert (lifted["action"], curtailed["actor"]) == ("lift", "otto")
    assert curtailed["detail"]["reason"] == "Cable works"


def test_a_wrong_curtailment_is_refused_with_its_cause_and_changes_nothing(operator):
    for change, status, words in [
        ({"site": "nobody"}, 404, "no site 'nobody'"),
        ({"feeder": "high-street"}, 422, "exactly one"),
        ({"export_kw": -1}, 422, "export_kw"),
        ({"reason": " "}, 422, "reason"),
        ({"expires_at": "2026-01-15T12:00:00Z"}, 422, "expires_at"),
        ({"expires_at": "2026-01-15T14:00:00"}, 422, "timezone"),
        ({"export_kW": 5}, 422, "export_kW"),
    ]:
        response = operator.post("curtailments", json=ORDER | change)
        assert (response.status_code, words in response.json()["detail"]) == (status, True), response.text
    assert operator.delete("curtailments/7").status_code == 404
    assert export_limit_kw(operator) == 4


def test_a_forecast_or_a_request_asks_for_a_new_run(operator, store):
    misspelt = operator.put("feeders/high-street/forecast", json=FORECAST | {"demand_kw": {"clam": [1]}})
    assert (misspelt.status_code, "'calm'" in misspelt.json()["detail"]) == (422, True)
    assert operator.put("feeders/high-street/forecast", json=FORECAST).status_code == 204
    assert operator.post("feeders/high-street/runs").status_code == 204
    assert (len(rows(store, "forecasts")), rows(store, "feeders")[0].wanted_runs) == (1, 2)
