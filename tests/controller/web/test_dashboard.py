"""The dashboard, tested in Chromium against a real daemon."""

import os
import shutil
from contextlib import suppress
from dataclasses import replace
from datetime import UTC, datetime
from urllib.parse import parse_qsl

import pytest
from selenium import webdriver
from selenium.common.exceptions import StaleElementReferenceException
from selenium.webdriver import ActionChains, Keys

from controller.control import Answer, Effects, Event, MoteBacklog
from controller.network.radios import RADIOS
from controller.network.random_networks import make_random_network
from controller.network.reading import parse_network, read_network
from motewise import demo_network
from testing.daemon import (
    NOW_MS,
    inject_effects,
    run_bare_service,
    run_emulated_daemon,
    serve_http,
    wait_until,
)
from testing.lockstep import run_lockstep_daemon
from testing.paths import EXAMPLES

HOUR_MS, DAY_MS = 3_600_000, 86_400_000
PER_MOTE = "SELECT nodeid, temperature FROM sensors SAMPLE PERIOD 1h"


def start_browser(profile):
    binary, driver = (
        shutil.which("chromium") or shutil.which("chromium-browser"),
        shutil.which("chromedriver"),
    )
    if not (binary and driver):
        pytest.skip("Chromium and chromedriver are not installed")
    options = webdriver.ChromeOptions()
    options.binary_location = binary
    flags = "headless disable-gpu disable-quic no-first-run disable-background-networking"
    flags += " disable-component-update disable-sync no-proxy-server window-size=1360,1080"
    for flag in (*flags.split(), f"user-data-dir={profile}", *["no-sandbox"] * (os.geteuid() == 0)):
        options.add_argument(f"--{flag}")
    return webdriver.Chrome(options, webdriver.ChromeService(driver))


@pytest.fixture(scope="module")
def chromium(tmp_path_factory):
    with start_browser(tmp_path_factory.mktemp("profile")) as driver:
        driver.execute_cdp_cmd("Emulation.setTimezoneOverride", {"timezoneId": "UTC"})
        driver.execute_cdp_cmd("Emulation.setLocaleOverride", {"locale": "en-US"})
        yield driver


@pytest.fixture
def browser(chromium):
    """Fail on any script error. Network errors are expected once a test's daemon has stopped."""
    yield chromium
    chromium.get("about:blank")
    chromium.execute_cdp_cmd("Emulation.clearDeviceMetricsOverride", {})
    assert [entry for entry in chromium.get_log("browser") if entry["source"] != "network"] == []


def emulate_phone(browser):
    metrics = {"width": 390, "height": 800, "deviceScaleFactor": 2, "mobile": True}
    browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", metrics)


def get_text(browser, selector):
    return browser.execute_script(
        "return [...document.querySelectorAll(arguments[0])].map(e => e.textContent).join('|')", selector
    )


def count_elements(browser, selector):
    return len(browser.find_elements("css selector", selector))


_CLICK_SCRIPT = """
const [selector, label] = arguments;
const found = [...document.querySelectorAll(selector)].filter(
  (one) => one.getClientRects().length && (label === null || one.innerText.trim() === label));
if (found.length !== 1 || found[0].disabled) return false;
found[0].scrollIntoView({block: "center"});
const {x, y, width, height} = found[0].getClientRects()[0];
if (!found[0].contains(document.elementFromPoint(x + width / 2, y + height / 2))) return false;
found[0].click();
return true;
"""


def click_element(browser, selector, label=None):
    """Click the element once it is unique and unobscured. One script does it, since updates move the page."""
    wait_until(lambda: browser.execute_script(_CLICK_SCRIPT, selector, label))


def click_and_confirm(browser, selector, label):
    """Click the element, accept the confirmation dialog, and return the dialog's text."""
    browser.execute_script("window.asked = null; window.confirm = (text) => Boolean(window.asked = text)")
    click_element(browser, selector, label)
    return browser.execute_script("return window.asked")


def press_keys(browser, selector, *keys):
    def try_send_keys():
        with suppress(StaleElementReferenceException):
            browser.find_element("css selector", selector).send_keys(*keys)
            return True

    wait_until(try_send_keys)


def is_rendered(browser):
    return count_elements(browser, ".plot canvas") and not count_elements(browser, "[aria-busy]")


def read_tooltip(browser):
    """Return the lines of the visible tooltip, if any."""
    script = "return [...document.querySelectorAll('.tooltip:not([hidden]) > *')].map(e => e.innerText)"
    return [" ".join(line.split()) for line in browser.execute_script(script)]


def read_point(browser, steps, plot=".plot"):
    """Return the first chart's tooltip for the point `steps` before the last."""
    browser.execute_script("document.activeElement.blur()")
    press_keys(browser, plot, Keys.ARROW_LEFT * (steps + 1))
    return read_tooltip(browser)


def stub_response(browser, path, body):
    """Make the page's later requests for `path` return `body`."""
    browser.execute_script(
        "const [path, body] = arguments, real = fetch;"
        "window.fetch = async (url, more) => (url.endsWith(path) ? Response.json(body) : real(url, more))",
        path,
        body,
    )


def format_date(time_ms):
    day = datetime.fromtimestamp(time_ms / 1000, UTC)
    return f"{day:%b} {day.day}, {day.year}"


def make_line_network(names):
    motes = [{"id": name, "x": 10 * index, "y": 0} for index, name in enumerate(["hub", *names])]
    return parse_network({"base": "hub", "radio": "flat", "range_m": 12, "nodes": motes})


def add_stopped_query(daemon, sql):
    """Add a query that takes no readings. Return its id and the start of the current day in ms."""

    def add_and_stop(controller):  # In one call, so that no plan is made between the two.
        query = controller.add_query(sql)
        controller.stop_query(query.id)
        return query

    query = daemon.service.loop.call(add_and_stop, commit=True)

    def bind_names(controller):  # As the query's first plan would have.
        rows = [
            (query.id, str(node.id), 0, address) for address, node in controller.settings.declared.items()
        ]
        with daemon.service.loop.store.connection as database:
            database.executemany("REPLACE INTO names VALUES (?, ?, ?, ?)", rows)

    daemon.service.loop.call(bind_names)
    return query.id, daemon.service.get_status().time_ms // DAY_MS * DAY_MS


def store_answers(daemon, answers):
    loop = daemon.service.loop
    loop.call(lambda controller: loop.store.write(Effects(answers=answers), controller))


def emit_effects(daemon, **effects):
    loop = daemon.service.loop
    loop.call(
        lambda controller: [listener(Effects(**effects), controller) for listener in list(loop.listeners)]
    )


def test_user_views_results_kills_mote_and_adds_query(browser):
    with run_lockstep_daemon(replace(demo_network.make_network(), radio=RADIOS["paper"])) as daemon:
        daemon.service.add_query(demo_network.SQL.replace("5 min", "30s"))
        browser.get(daemon.url)
        wait_until(
            lambda: (
                "40 of 40" in get_text(browser, "#rows") and count_elements(browser, "#charts canvas") == 2
            )
        )
        wait_until(lambda: "Proven bound" in get_text(browser, "#strategies"))  # The plan loads separately.
        assert count_elements(browser, "#map .node") == 41 and count_elements(browser, "#map .path") >= 40
        assert "TAG" in get_text(browser, "#strategies")

        browser.find_element("css selector", "#map .node[tabindex='0']").send_keys(Keys.ARROW_RIGHT)
        assert get_text(browser, "#mote").startswith("Mote ")
        ActionChains(browser).send_keys(Keys.TAB, Keys.TAB).perform()  # Past the link to its page.
        browser.switch_to.active_element.send_keys(Keys.ENTER)
        click_element(browser, "#joining")
        wait_until(lambda: get_text(browser, "#joining-note").startswith("Open from"))
        wait_until(
            lambda: (
                "39 of 39 expected; left out" in get_text(browser, "#rows")
                and count_elements(browser, "#map .cross") == 1
            )
        )
        assert "partial" in get_text(browser, "#rows .partial")
        wait_until(lambda: "does not answer" in get_text(browser, "#events"))

        editor = browser.find_element("id", "sql")
        editor.clear()
        editor.send_keys(
            'SELECT MIN(temprature) AS "<img src=x>" FROM sensors SAMPLE PERIOD 30s', Keys.CONTROL, Keys.ENTER
        )
        wait_until(lambda: get_text(browser, "#mistake mark") == "temprature")
        click_element(browser, "#mistake button", "Use temperature")
        wait_until(lambda: "would live" in get_text(browser, "#verdict"))
        assert len(daemon.service.list_queries()) == 1
        click_element(browser, "#install")
        wait_until(
            lambda: (
                "<img src=x>" in get_text(browser, "#rows th") and count_elements(browser, "#rows tbody tr")
            )
        )
        assert count_elements(browser, "main img") == 0


def test_groups_are_distinguished_by_all_keys(browser):
    with run_emulated_daemon(read_network(EXAMPLES / "building.json"), speed=1) as daemon:
        query, today = add_stopped_query(daemon, (EXAMPLES / "building.sql").read_text())
        rounds = [
            [(1, "lab", 21.0, 22.0, 3), (1, "office", 23.0, 24.0, 2), (2, "lab", 25.0, 26.0, 3)],
            [(1, "office", 23.5, 24.5, 2), (2, "lab", 22.5, 23.0, 3)],
        ]
        start_ms = today - HOUR_MS
        store_answers(
            daemon,
            [
                Answer(query, index, start_ms + 30_000 * index, rounds[index], 18, 18, False)
                for index in (0, 1)
            ],
        )
        browser.get(daemon.url)
        wait_until(lambda: is_rendered(browser))
        suffix = ", by floor and room"
        assert get_text(browser, "figcaption").split("|")[:3] == [
            f"mean (°C){suffix}",
            f"warmest (°C){suffix}",
            f"motes{suffix}",
        ]
        assert get_text(browser, ".entries button") == "floor 1 · lab|floor 1 · office|floor 2 · lab"
        timestamp, *values = read_point(browser, 1)
        assert timestamp == f"{format_date(start_ms)}, 23:00:00"
        assert values == ["floor 2 · lab 25 °C", "floor 1 · office 23 °C", "floor 1 · lab 21 °C"]
        assert read_point(browser, 0)[1:] == ["floor 1 · office 23.5 °C", "floor 2 · lab 22.5 °C"]

        click_element(browser, ".entries button", "floor 1 · office")

        def hover_plot():
            plot = browser.find_element("css selector", ".u-over")
            ActionChains(browser, duration=0).move_to_element_with_offset(plot, 50, 0).perform()
            return read_tooltip(browser)[1:]

        wait_until(lambda: hover_plot() == ["floor 1 · office 23.5 °C"])


def test_provisional_answer_with_text_id_extends_mote_series(browser):
    with run_emulated_daemon(make_line_network([2, "cellar"]), speed=1) as daemon:
        query, today = add_stopped_query(daemon, PER_MOTE)
        first = Answer(query, 0, today - 2 * HOUR_MS, [("2", 1.0), ("cellar", 9.0)], 2, 2, False)
        store_answers(daemon, [first])
        browser.get(daemon.url)
        wait_until(lambda: is_rendered(browser))
        emit_effects(daemon, provisional=[replace(first, epoch=1, time_ms=today - HOUR_MS, provisional=True)])
        wait_until(lambda: "Provisional." in read_point(browser, 0))
        assert get_text(browser, ".entries button") == "2|cellar"


def test_year_chart_averages_keeps_spike_and_gap_and_zooms(browser, tmp_path):
    with run_emulated_daemon(make_line_network(["a"]), speed=1) as daemon:
        query, today = add_stopped_query(
            daemon, "SELECT MAX(temperature) AS top FROM sensors SAMPLE PERIOD 6h"
        )
        start = today - 300 * DAY_MS
        # Each day reads 10, 12, 14, 16. The last has a spike, and the day before it has nothing.
        readings = {index: 10.0 + 2 * (index % 4) for index in range(1200) if index // 4 != 298} | {
            1199: 96.0
        }
        answers = [
            Answer(query, index, start + index * 6 * HOUR_MS, [(value,)], 1, 1, False)
            for index, value in readings.items()
        ]
        store_answers(daemon, answers)
        browser.get(daemon.url)
        wait_until(lambda: is_rendered(browser))

        click_element(browser, "#range button", "1y")
        wait_until(lambda: get_text(browser, "#range [aria-pressed=true]") == "1y" and is_rendered(browser))
        assert "mean of 1 day" in get_text(browser, "#charts .note")
        assert read_point(browser, 0)[:2] == [
            f"{format_date(today - DAY_MS)}, 00:00:00",
            "top 33 °C 10 to 96",
        ]
        assert read_point(browser, 1)[1:] == ["No answer."]
        assert read_point(browser, 2)[1] == "top 13 °C 10 to 16"

        plot = browser.find_element("css selector", ".u-over")
        ActionChains(browser).drag_and_drop_by_offset(plot, plot.size["width"] // 10, 0).perform()
        selection = dict(
            parse_qsl(
                wait_until(lambda: "until" in browser.current_url and browser.current_url).split("#")[1]
            )
        )
        days = [(int(selection[end]) - start) / DAY_MS for end in ("since", "until")]
        assert days == pytest.approx([150, 180], abs=2)
        newest = (int(selection["until"]) - 1 - start) // (6 * HOUR_MS)
        wait_until(
            lambda: get_text(browser, "#rows .epoch").startswith(f"{newest}|") and is_rendered(browser)
        )
        assert "mean of" not in get_text(browser, "#charts .note")
        downloads = {"behavior": "allow", "downloadPath": str(tmp_path)}
        browser.execute_cdp_cmd("Browser.setDownloadBehavior", downloads)
        click_element(browser, "#csv")
        saved = tmp_path / f"query-{query}.csv"
        lines = wait_until(lambda: saved.exists() and saved.read_text().splitlines())
        assert len(lines) - 1 == sum(
            int(selection["since"]) <= answer.time_ms < int(selection["until"]) for answer in answers
        )
        browser.back()
        wait_until(lambda: get_text(browser, "#range [aria-pressed=true]") == "1y")


def test_phone_layout_shows_all_motes_missing_sources_and_touch_tooltip(browser):
    names = [f"north wing, room {index}" for index in range(1, 25)]
    emulate_phone(browser)
    with run_emulated_daemon(make_line_network(names), speed=1) as daemon:
        query, today = add_stopped_query(daemon, PER_MOTE)
        rows = [(name, 20.0 + index) for index, name in enumerate(names)]
        store_answers(
            daemon,
            [Answer(query, index, today - (3 - index) * HOUR_MS, rows, 24, 24, False) for index in (0, 1)],
        )
        browser.get(daemon.url)
        wait_until(lambda: is_rendered(browser))
        assert sorted(get_text(browser, ".entries button").split("|")) == sorted(names)
        assert browser.execute_script("return document.documentElement.scrollWidth") <= 390

        late = Answer(query, 2, today - HOUR_MS, rows[:-1], 23, 24, False, missing=(names[-1],))
        emit_effects(daemon, provisional=[replace(late, provisional=True)])
        wait_until(
            lambda: get_text(browser, "#newest").endswith(
                f"provisional, partial, 23 of 24; missing {names[-1]}"
            )
        )
        wait_until(lambda: count_elements(browser, "#charts .flag"))

        def touch_plot():
            x, y = browser.execute_script(
                "const plot = document.querySelector('.u-over'); plot.scrollIntoView({block: 'center'});"
                "const box = plot.getBoundingClientRect(); return [box.right - 3, box.bottom - 3]"
            )
            for kind, points in (
                ("touchStart", [{"x": x - 200, "y": y}]),
                ("touchMove", [{"x": x, "y": y}]),
                ("touchEnd", []),
            ):
                browser.execute_cdp_cmd("Input.dispatchTouchEvent", {"type": kind, "touchPoints": points})
            return read_tooltip(browser)

        wait_until(lambda: touch_plot()[-1:] == [f"Provisional. Partial. Missing: {names[-1]}."])
        assert read_tooltip(browser)[-3:-1] == [f"{names[0]} 20 °C", "and 15 more"]
        assert browser.execute_script("return document.documentElement.scrollWidth") <= 390

        complete = replace(late, rows=rows, sources=24, missing=())
        store_answers(daemon, [complete])
        emit_effects(daemon, answers=[complete])
        wait_until(
            lambda: (
                get_text(browser, "#newest").endswith(": 24 of 24")
                and not count_elements(browser, "#charts .flag")
            )
        )
        assert get_text(browser, "#rows .epoch") == "2|1|0"


def test_mote_page_shows_readings_battery_links_and_energy(browser):
    name = "<b>attic</b> & loft/#2"
    with run_lockstep_daemon(make_line_network([name, "cellar"])) as daemon:
        query, today = add_stopped_query(daemon, PER_MOTE)
        store_answers(
            daemon, [Answer(query, 0, today - HOUR_MS, [(name, 31.5), ("cellar", 9.0)], 2, 2, False)]
        )
        daemon.service.add_query("SELECT COUNT(*) FROM sensors SAMPLE PERIOD 30s")
        browser.get(daemon.url)
        wait_until(
            lambda: name in get_text(browser, "#mote-list a") and "2 of 2" in get_text(browser, "#newest")
        )
        assert name in get_text(browser, "#map text").split("|")
        click_element(browser, "#mote-list a", name)
        wait_until(
            lambda: (
                count_elements(browser, "#mote-charts canvas")
                and count_elements(browser, "#battery-chart canvas")
            )
        )
        assert (
            get_text(browser, "#mote-title") == f"Mote {name}"
            and count_elements(browser, "#mote-title b") == 0
        )
        assert wait_until(lambda: read_point(browser, 0, "#mote-charts .plot"))[1:] == ["temperature 31.5 °C"]
        charge = wait_until(lambda: read_point(browser, 0, "#battery-chart .plot"))[1]
        assert 90 < float(charge.split()[1]) <= 100
        # The mote merges the cellar's partial result with its own, and forwards one packet.
        wait_until(
            lambda: get_text(browser, "#links td") == "hub|100%|1|\N{EN DASH}|cellar|100%|\N{EN DASH}|1"
        )

        network = daemon.service.get_network().model_dump()
        for mote in network["motes"]:
            mote |= {"energy_w": {"sleep": 0.00025, "guard": 0.00175}, "sensors": ["light", "humidity"]}
        stub_response(browser, "/network", network)
        wait_until(lambda: get_text(browser, "#energy-total") == "2 mW on average")
        assert get_text(browser, "#causes span").split("|")[1:] == ["1.75 mW, 88%", "Asleep", "250 µW, 13%"]
        assert "light, humidity" in get_text(browser, "#facts dd").split("|")

        browser.get(f"{daemon.url}/#mote=shed")
        wait_until(lambda: get_text(browser, "#mote-title") == "There is no mote shed")


def test_mote_page_renames_positions_and_forgets_mote(browser, tmp_path):
    with run_bare_service(tmp_path, "[[motes]]\nid = 7") as service, serve_http(service) as url:
        browser.get(f"{url}/#mote=7")
        wait_until(lambda: get_text(browser, "#mote-title") == "Mote 7")
        press_keys(
            browser, "#edit-name", Keys.BACKSPACE, "attic/#1", Keys.TAB, "3.5", Keys.TAB, "-2", Keys.ENTER
        )
        wait_until(lambda: get_text(browser, "#mote-title") == "Mote attic/#1")
        press_keys(browser, "#attribute-key", "floor", Keys.TAB, "2", Keys.ENTER)
        wait_until(lambda: "floor 2" in get_text(browser, "#facts dd"))
        mote = service.get_mote(7)
        assert (mote.x, mote.y, mote.attributes) == (3.5, -2, {"floor": 2})
        service.loop.call(lambda controller: controller.topology.motes[7].battery.on_power_loss(False))
        browser.get(f"{url}/#mote=7")
        wait_until(
            lambda: (
                "in doubt" in get_text(browser, "#facts dd") and browser.current_url.endswith("attic%2F%231")
            )
        )
        for label, kind in (("Battery changed", "battery"), ("Forget it", "forgotten")):
            assert "attic/#1" in click_and_confirm(browser, "#mote-actions button", label)
            wait_until(lambda kind=kind: kind in [event.kind for event in service.get_events(9)])
        click_element(browser, "#joining", "Open for joining")
        wait_until(lambda: get_text(browser, "#joining-note").startswith("no gateway answers"))


def test_page_accepts_token_and_shows_gateway_and_daemon_alarms(browser, monkeypatch):
    monkeypatch.setenv("MOTEWISE_TOKEN", "a-token-for-this-test")
    with run_lockstep_daemon(make_line_network(["a"])) as daemon:
        daemon.service.add_query("SELECT COUNT(*) FROM sensors SAMPLE PERIOD 10s")
        browser.get(f"{daemon.url}/#mote=hub")
        wait_until(lambda: "needs its token" in get_text(browser, "#alarms"))
        browser.find_element("id", "token").send_keys(os.environ["MOTEWISE_TOKEN"], Keys.ENTER)
        wait_until(
            lambda: get_text(browser, "#mote-title") == "Gateway hub" and not get_text(browser, "#alarms")
        )
        click_element(browser, "#mote-actions button", "Kill it")
        wait_until(lambda: "Gateway hub is silent" in get_text(browser, "#alarms"))
        assert browser.title.startswith("⚠")
    wait_until(lambda: "out of date" in get_text(browser, "#alarms"))


def test_layout_of_350_unpositioned_motes_avoids_overlap_and_fits_phone(browser):
    field = make_random_network(350, 150, 20, seed=0, radio="flat")
    network = replace(field, nodes=tuple(replace(node, x=None, y=None) for node in field.nodes))
    emulate_phone(browser)
    with run_emulated_daemon(network, speed=1) as daemon:
        browser.get(daemon.url)
        wait_until(lambda: count_elements(browser, "#map .node") == 350)
        cells = browser.execute_script(
            "return [...document.querySelectorAll('#map .node')].map(n => n.transform.baseVal[0].matrix)"
            ".map(m => `${Math.round(m.e / 12)} ${Math.round(m.f / 12)}`)"
        )
        assert len(set(cells)) > 320
        assert browser.execute_script("return document.documentElement.scrollWidth") <= 390


def test_table_and_chart_follow_revisions_and_backlogs_are_shown(browser, tmp_path):
    motes = '[[motes]]\nid = 1\nname = "hall"\n[[motes]]\nid = 2\nname = "attic"\n'
    partial = Answer(1, 0, NOW_MS - 3 * HOUR_MS, [("hall", 20.0)], 1, 2, False, ("attic",))
    complete = replace(partial, rows=[("attic", 31.0), ("hall", 20.0)], sources=2, missing=())
    backlogs = {2: MoteBacklog(2, partial.time_ms)}
    with run_bare_service(tmp_path, motes) as service, serve_http(service) as url:
        service.add_query(PER_MOTE)
        service.loop.call(lambda controller: setattr(controller, "get_backlogs", lambda: backlogs))
        inject_effects(service, answers=[partial, replace(complete, epoch=2, time_ms=NOW_MS - HOUR_MS)])
        browser.get(f"{url}/#range=24h")
        wait_until(lambda: is_rendered(browser) and "partial" in get_text(browser, "#rows .sources"))
        assert "1 catching up" in get_text(browser, "#status")
        assert get_text(browser, "#mote-list").count("catching up") == 1
        skipped = replace(complete, epoch=1, time_ms=NOW_MS - 2 * HOUR_MS, revision=2)
        event = Event(NOW_MS, "gap", "a reading is lost", "hall")
        inject_effects(service, revisions=[replace(complete, revision=1), skipped], events=[event])
        wait_until(lambda: get_text(browser, "#rows .sources") == "2 of 2|revised, 2 of 2|revised, 2 of 2")
        wait_until(lambda: "lack motes" not in get_text(browser, "#charts .note"))
        assert read_point(browser, 2)[1:] == ["attic 31 °C", "hall 20 °C"]
        assert "a reading is lost" in get_text(browser, "#events .kind-gap")
        browser.get(f"{url}/#mote=attic")
        wait_until(lambda: "2 readings since Dec 31, 2025, 21:00:00" in get_text(browser, "#facts"))
