"""The dashboard in headless Chromium, against a real server."""

import re
from urllib.parse import urlencode

import pytest
from playwright.sync_api import expect, sync_playwright
from sqlalchemy import update

from gridfence_central.allocation.limits import describe_current, describe_voltage
from gridfence_central.network.feeder import Branch
from gridfence_central.store import schema
from gridfence_central.store.alerts import Kind
from gridfence_central.web import HttpServer, sign_in_link
from gridfence_central.web.tokens import revoke_token
from tests.support.fleet import MINUTE, add_feeder, issue, reading, report, room
from tests.support.web import NOW, SITES, add_lending_lane, add_quick_day, alert, geometry

PATIENCE_MS = 60_000
MARKUP = "<img src=x onerror=alert(1)>/&#?"
VIEWS = {
    "fleet": "Fleet",
    "feeder?name=high-street": "high-street",
    "site?name=gross": "gross",
    "site?name=mute": "mute",
    "feeder?name=lane": "lane",
    "site?name=sunny": "sunny",
    "breaches": "Breaches",
    "figures": "Figures",
    "curtailment": "Curtailment",
    "activity": "Activity",
}


@pytest.fixture(scope="module")
def browser_page(need_program):
    """One page for all tests, since starting it costs more than any of them. Its zone is nobody's."""
    expect.set_options(timeout=PATIENCE_MS)
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=need_program("chromium"))
        page = browser.new_page(timezone_id="Pacific/Chatham")
        page.set_default_timeout(PATIENCE_MS)
        yield page
        browser.close()


@pytest.fixture
def server(sqlite_web):
    server = HttpServer(sqlite_web.app, "127.0.0.1", 0)
    server.start()
    yield server
    server.stop()


@pytest.fixture
def page(browser_page, server):
    """Any script error, refusal by the content security policy or foreign request fails the test."""
    faults = []
    watchers = {
        "pageerror": lambda error: faults.append(error),
        "console": lambda m: m.type == "error" and "Failed to load" not in m.text and faults.append(m.text),
        "request": lambda request: server.url not in request.url and faults.append(request.url),
    }
    for event, watcher in watchers.items():
        browser_page.on(event, watcher)
    browser_page.set_viewport_size({"width": 1440, "height": 900})
    yield browser_page
    for event, watcher in watchers.items():
        browser_page.remove_listener(event, watcher)
    browser_page.goto("about:blank")
    assert faults == []


@pytest.fixture
def visit(page, server, sqlite_web):
    def go(view, role=None):
        """Signs in too, if given a role."""
        token = f"{'&' if '?' in view else '?'}token={sqlite_web.tokens[role]}" if role else ""
        page.goto(f"{server.url}/#/{view}{token}")

    return go


def first_column(page):
    return page.locator("tbody td:first-child")


def test_nothing_shows_before_signing_in_or_after_the_token_is_revoked(page, server, sqlite_web):
    page.goto(server.url)
    page.get_by_label("Access token").fill("wrong")
    page.keyboard.press("Enter")
    expect(page.get_by_role("alert")).to_contain_text("not in force")
    expect(page.get_by_label("Access token")).to_be_focused()
    page.keyboard.insert_text(sqlite_web.tokens["viewer"])
    page.keyboard.press("Enter")
    expect(first_column(page)).to_have_text(["gross", "mild", "mute", "quiet", "heater", "calm"])

    page.get_by_label("Search").fill("ui")
    expect(first_column(page)).to_have_text(["quiet"])
    expect(page.get_by_label("Search")).to_be_focused()
    page.get_by_role("button", name="In breach").click()
    expect(page.get_by_text("No site matches")).to_be_visible()

    revoke_token(sqlite_web.operations.store, "vera", NOW)
    expect(page.get_by_role("heading")).to_have_text("Sign in")


def test_a_link_opens_a_feeder_that_follows_centrals_clock_and_readings(page, server, sqlite_web):
    page.goto(sign_in_link(server.url, sqlite_web.tokens["viewer"], feeder="high-street"))
    expect(page.locator(".tile .region")).to_have_count(6)
    assert page.url == f"{server.url}/#/feeder?name=high-street"
    expect(page.locator(".tile .mark:not(.icon *)")).to_have_count(4)
    expect(page.locator(".headlines")).to_contain_text("beyond 1.050")
    expect(page.locator(".map .alarm")).to_have_count(1)
    expect(page.locator(".map .branch.loading-4")).not_to_have_attribute("d", "")
    expect(page.locator("time")).to_contain_text("Thu 15 Jan 202612:40")
    expect(page.get_by_role("button", name="Curtail")).to_have_count(0)

    store = sqlite_web.operations.store
    sqlite_web.operations.clock.advance(60)
    report(store, {"calm": [reading(40, 8)]}, now=NOW + MINUTE)
    expect(page.get_by_role("link", name="calm")).to_contain_text("In breach8.0 of 4.0 kW")
    expect(page.locator("time")).to_contain_text("12:41")

    # The map finds each limit from the allocator's own words for it.
    line = Branch("to_mild", "line", "heater", "mild", 100.0)
    limits = {
        "calm": describe_voltage("mute", "A", False),
        "mild": describe_current(line, "N"),
        "mute": "other",
    }
    issue(store, {site: room([4, 4], binding=limit) for site, limit in limits.items()}, now=NOW + MINUTE)
    expect(page.locator(".binding li")).to_have_count(4)
    expect(page.locator(".map .pin")).to_have_count(3)


def test_a_feeder_gives_volts_and_follows_its_studys_limits_and_controls(page, visit, sqlite_web):
    store, layout, v_pu = sqlite_web.operations.store, geometry(SITES), [1.0, 1.01, 1.02, 1.03, 1.04, 1.06]
    layout["branches"][0] |= {"kind": "transformer", "name": "r"}
    state = {"v_pu": v_pu, "v_volts": [230 * pu for pu in v_pu], "loading": [0.5] * 6, "exempt": [5]}
    state |= {"v_min_volts": 230.0, "v_max_volts": 243.8, "nominal_volts": 230.0, "max_loading": 1.2}
    with store.write() as connection:
        connection.execute(update(schema.feeders).values(state=state, geometry=layout))
    held = room([4, 4], binding="regulator r, which must not step up")
    issue(store, dict.fromkeys(SITES, held), now=NOW)

    visit("feeder?name=high-street", "viewer")
    expect(page.locator(".headlines")).to_contain_text("Highest voltage, 243.8 V1.060pu")
    expect(page.locator(".headlines")).to_contain_text("110%limit 120%")
    expect(page.locator(".map")).to_contain_text("bus quiet: 1.060 pu (243.8 V), exempt")
    expect(page.locator(".map .alarm")).to_have_count(0)
    expect(page.locator(".map .pin")).to_have_count(1)
    expect(page.get_by_label("Voltage over the day")).to_have_accessible_name(re.compile(r"\(241\.5\sV\)"))
    visit("site?name=mute")
    expect(page.locator(".explanation")).to_contain_text("could make that control act")


def test_a_breach_can_be_downloaded_and_replayed_on_its_sites_page(page, visit):
    visit("breaches", "viewer")
    expect(first_column(page)).to_have_text(["mild", "gross"])
    page.get_by_label("Least peak").fill("2")
    expect(first_column(page)).to_have_text(["gross"])
    with page.expect_download() as download:
        page.get_by_role("button", name="Download CSV").click()
    assert [line.split(",")[1] for line in download.value.path().read_text().splitlines()] == [
        "site",
        "gross",
    ]

    page.get_by_role("link", name="15 Jan 12:30").click()
    expect(page.locator(".envelope header")).to_have_text("Envelope at 12:30In breach9.0 kW, 0.0 kvar")
    expect(page.locator(".why")).to_contain_text("Voltage at bus quiet, phase B")
    page.get_by_label("Time of day").press("ArrowLeft")
    expect(page.locator(".envelope header")).to_have_text("Envelope at 12:29Compliant3.0 kW, 0.0 kvar")
    expect(page.locator(".envelope g.trail")).to_have_count(29)
    expect(page.locator(".why")).to_contain_text("3.0 to 5.0 kW")
    page.get_by_label("Time of day").press("End")
    expect(page.locator(".why")).to_contain_text("No envelope is in force")
    page.get_by_role("button", name="Back to live").click()
    expect(page.locator(".envelope h2")).to_have_text("Envelope now")


def test_an_operator_curtails_a_site_whose_name_is_markup_and_lifts_it(page, visit, sqlite_web):
    store = sqlite_web.operations.store
    add_feeder(store, MARKUP, [MARKUP], geometry=geometry([MARKUP]))
    issue(store, {MARKUP: room([5, 5], binding=MARKUP)})
    visit(f"feeder?{urlencode({'name': MARKUP})}", "operator")
    page.locator(".tile").click()
    expect(page.locator(".why strong")).to_have_text(MARKUP)
    page.get_by_role("button", name="Curtail").click()
    page.get_by_label("Export limit per site").fill("1.5")
    page.get_by_label("Reason").fill(" ")
    page.keyboard.press("Enter")
    expect(page.get_by_role("dialog").get_by_role("alert")).to_contain_text("reason")
    page.get_by_label("Reason").fill(MARKUP)
    page.keyboard.press("Enter")
    expect(page.locator(".why strong")).to_have_text("Curtailed by the operator")

    visit("curtailment")
    expect(page.locator("tbody")).to_contain_text(f"{MARKUP}In force for 2 h more1.5 kW{MARKUP}otto")
    page.get_by_role("button", name="Lift").click()
    page.get_by_role("dialog").get_by_role("button", name="Lift").click()
    expect(page.locator("tbody")).to_contain_text("Lifted 15 Jan 12:40")
    expect(page.locator("main img")).to_have_count(0)


def right_edge(locator):
    return locator.evaluate("(path) => { const { x, width } = path.getBBox(); return x + width; }")


def test_a_site_shows_its_lease_around_its_firm_envelope_until_it_is_curtailed(page, visit, sqlite_web):
    add_lending_lane(sqlite_web.operations.store)
    visit("site?name=sunny", "operator")
    expect(page.locator(".headlines")).to_contain_text("Export limit6.0kWnow 5.0 kW")
    expect(page.locator(".headlines")).to_contain_text("Gained by leases today1.8kWh41% of export")
    expect(page.locator(".lent")).to_contain_text("1.0 kW lent")
    expect(page.locator(".lent")).to_contain_text("until 12:43Voltage boundsup to 254.6 V")
    expect(page.locator(".gateway")).to_contain_text("3.0 to 2.5 kvar, steered")
    plane = page.locator(".envelope svg-plot")
    expect(plane).to_have_accessible_name(re.compile(r"limit 4\.0\skW\. Leased up to 6\.0\skW\. At 6\.0"))
    point_x = plane.locator(".mark").evaluate("(mark) => mark.transform.baseVal[0].matrix.e")
    assert (
        right_edge(plane.locator(".region")) < right_edge(plane.locator(".lease")) == pytest.approx(point_x)
    )

    chart = page.locator(".power svg-plot")
    box = chart.locator(".band.leased").bounding_box()
    page.mouse.move(box["x"] + box["width"] / 3, box["y"] + 5)
    expect(chart.locator(".tooltip")).to_contain_text("Firm export limit4.0 kWLeased export limit7.0 kW")
    page.mouse.down()
    page.mouse.up()
    expect(page.locator(".lent")).to_contain_text("3.0 kW lent")
    page.get_by_role("button", name="Back to live").click()

    page.get_by_role("button", name="Curtail").click()
    page.get_by_label("Export limit per site").fill("1.5")
    page.get_by_label("Reason").fill("works")
    page.keyboard.press("Enter")
    expect(page.locator(".lent")).to_contain_text("Nothing lentA curtailment cuts leases")
    expect(page.locator(".lent")).to_contain_text("Curtailed to 1.5 kW")
    expect(page.locator(".headlines")).to_contain_text("Export limit6.0kWnow 1.5 kW")

    visit("site?name=shady")
    expect(page.locator(".lent")).to_contain_text("The firm envelope holds all that the site could export")
    expect(page.locator(".gateway")).to_contain_text("Reactive rangeNot reported")
    visit("site?name=calm")
    expect(page.get_by_role("heading", level=1)).to_have_text("calm")
    expect(page.locator("main")).not_to_contain_text(re.compile("lease", re.IGNORECASE))


def test_the_title_of_the_reactive_axis_is_clear_of_its_ticks(page, visit, sqlite_web):
    store = sqlite_web.operations.store
    add_lending_lane(store)
    page.set_viewport_size({"width": 1400, "height": 1200})
    visit("site?name=sunny", "viewer")
    plane = page.locator(".envelope svg-plot")
    title = plane.get_by_text("Reactive power, kvar").bounding_box()
    ticks = plane.locator("text.end").filter(has_text=re.compile(r"\d\.\d"))
    assert min(tick.bounding_box()["x"] for tick in ticks.all()) > title["x"] + title["width"]


def test_a_feeder_and_the_fleet_say_what_leases_gained_and_when_they_are_in_trouble(page, visit, sqlite_web):
    store = sqlite_web.operations.store
    feeder_id = add_lending_lane(store)
    visit("feeder?name=lane", "viewer")
    expect(page.locator(".lending")).to_have_text("Leases on, every 60 s. 1.0 kW lent to 1 site")
    expect(page.locator(".headlines")).to_contain_text("Gained by leases today1.8kWh")
    expect(page.locator(".tile .lease")).to_have_count(1)
    expect(page.get_by_role("link", name="sunny")).to_contain_text("6.0 of 6.0 kW")
    assert page.locator(".power .band.leased").bounding_box()["height"] > 10

    alert(store, Kind.LEASES_SUSPENDED, feeder_id, "lane: too few voltages")
    expect(page.locator(".lending")).to_contain_text("Leases suspended")
    alert(store, Kind.TEN_MINUTE_MEANS, feeder_id, MARKUP)
    expect(page.locator(".lending")).to_contain_text("a promise is broken")
    expect(page.locator(".troubles p")).to_have_text(
        [f"10-minute mean beyond a limit: {MARKUP}", "Leases suspended: too few voltages"]
    )
    with store.write() as connection:
        connection.execute(update(schema.sites).values(acked_issued_at=schema.sites.c.issued_at))
    visit("fleet")
    expect(page.locator(".details")).to_contain_text("Leases gained 1.8 kWh in the last 24 hours")
    expect(page.locator(".details")).to_contain_text("A promise is broken on 1 feeder")
    expect(page.get_by_role("row", name="sunny")).to_contain_text("On a lease. Its firm limit is 4.0 kW")
    visit("feeders")
    expect(page.get_by_role("row", name="lane")).to_contain_text("Promise broken")
    visit("activity")
    expect(page.locator("tbody")).to_contain_text("10-minute mean beyond a limit")
    visit("feeder?name=high-street")
    expect(page.locator(".lending")).to_have_text("Leases off")


@pytest.mark.slow
def test_a_day_of_five_second_cycles_is_drawn_to_its_end(page, visit, sqlite_web):
    add_quick_day(sqlite_web.operations.store)
    visit("site?name=quick&at=2026-01-15T12:20:30Z", "viewer")
    expect(page.locator(".envelope header")).to_have_text("Envelope at 12:20In breach6.0 kW, 0.0 kvar")
    expect(page.locator(".power .band.leased")).to_have_count(1)
    assert right_edge(page.locator(".power .line.measured")) == right_edge(page.locator(".power .now"))


def test_the_page_says_when_it_is_loading_stale_or_lost_and_recovers(page, visit, server):
    held = []
    page.route("**/api/v1/session", lambda route: held.append(route), times=1)
    with page.expect_request("**/api/v1/session"):
        visit("site?name=nobody", "viewer")
    expect(page.get_by_role("status")).to_have_text("Loading")
    held[0].continue_()
    expect(page.locator("main")).to_contain_text("There is no site 'nobody'.")
    page.get_by_role("link", name="Back to the fleet").click()
    expect(first_column(page)).to_have_count(6)

    server.stop()
    expect(page.locator(".banner")).to_contain_text("Central is not answering. This page shows 15 Jan 12:40")
    expect(page.locator(".live")).to_have_text("Not live")
    expect(first_column(page)).to_have_count(6)
    visit("breaches")
    expect(page.get_by_role("heading")).to_have_text("This view could not be loaded")
    server.start()
    expect(first_column(page)).to_have_text(["mild", "gross"])
    expect(page.locator(".live")).to_have_text("Live")


def test_every_view_fits_a_phone(page, visit, sqlite_web):
    store = sqlite_web.operations.store
    alert(store, Kind.SHORT_TERM_LIMITS, add_lending_lane(store), "long" * 50)
    page.set_viewport_size({"width": 360, "height": 740})
    for view, title in VIEWS.items():
        visit(view, "operator" if view == "fleet" else None)
        expect(page.get_by_role("heading", level=1)).to_have_text(title)
        assert page.evaluate("document.documentElement.scrollWidth") == 360, view


def test_days_are_a_feeders_own_even_when_its_clocks_change(page, server):
    page.goto(server.url)
    script = """async ([name, day]) => {
        const { Zone, iso } = await import("/static/lib/time.js");
        const zone = new Zone(name), { start, end } = zone.span(day);
        return [iso(start), (end - start) / 3600000, zone.label(start), zone.dateTime(end - 1)];
    }"""
    for zone, day, expected in [
        ("Australia/Sydney", "2026-04-05", ["2026-04-04T13:00:00.000Z", 25, "UTC+11", "5 Apr 23:59"]),
        ("Europe/London", "2026-03-29", ["2026-03-29T00:00:00.000Z", 23, "UTC", "29 Mar 23:59"]),
        ("UTC+09:30", "2013-01-15", ["2013-01-14T14:30:00.000Z", 24, "UTC+9:30", "15 Jan 23:59"]),
    ]:
        assert page.evaluate(script, [zone, day]) == expected
