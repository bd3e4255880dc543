"""What the page says of devices, their tasks and the parts of the bench, in Chromium."""

import numpy as np
import pytest
from selenium.webdriver.support.select import Select

from irsd.wire.messages import TaskReport
from sim_hardware import EmulatedBench
from sim_hardware.daemon_process import OPEN_SOURCE_RIS
from tests.support.browser import MARKUP
from tests.support.machine import wait_until
from tests.support.rig import panel
from tests.support.web import serving

SERVER = {"policy": "turns", "functions": [], "workers": 2}
TWO_DEVICES = '[[devices]]\nid = "near"\n[[devices]]\nid = "far"\n'
# Returns the text of each node that reaches out of its card, its section or the window.
OUT_OF_VIEW = """
return [...document.querySelectorAll("section *")].filter((node) => {
    const box = node.getBoundingClientRect();
    const holder = node.parentNode.closest(".card, section").getBoundingClientRect();
    const right = Math.min(holder.right, innerWidth);
    return box.width && (box.right > right + 1 || box.left < holder.left - 1);
}).map((node) => node.outerHTML);
"""
# Returns the lowest contrast of any visible text against what is behind it, as WCAG defines it.
LEAST_CONTRAST = """
const parts = (colour) => colour.match(/[\\d.]+/g).map(Number);
const linear = (part) => (part <= 10 ? part / 3294 : ((part / 255 + 0.055) / 1.055) ** 2.4);
const light = (rgb) => [0.2126, 0.7152, 0.0722].reduce((sum, w, n) => sum + w * linear(rgb[n]), 0);
const behind = (node) => {
    const colour = parts(getComputedStyle(node).backgroundColor);
    return colour[3] === 0 ? behind(node.parentNode) : colour;
};
const texts = [...document.querySelectorAll("main *")].filter(
    (node) => node.checkVisibility() && node.firstChild?.nodeType === Node.TEXT_NODE);
return Math.min(...texts.map((node) => {
    const pair = [light(parts(getComputedStyle(node).color)), light(behind(node))];
    return (Math.max(...pair) + 0.05) / (Math.min(...pair) + 0.05);
}));
"""
pytestmark = pytest.mark.xdist_group("page of devices")


def card(device):
    return f".card[data-key={device}]"


@pytest.fixture
def page(browser, rig):
    """A daemon that has an estimate of two devices, and its page."""
    bench = rig(TWO_DEVICES + panel() + "[estimates]\nidle_after_s = 400\n")
    bench.client.send(bench.draw()[0])
    with serving(bench.path) as address:
        browser.get(f"http://{address}/")
        browser.shows(card("far"), "Latency, predicted")
        yield bench.client


def test_a_card_leads_with_the_measured_latency_against_the_deadline(browser, page):
    # In one message, so that the times between them are exact.
    page.send_reports(
        [
            TaskReport.from_json(
                {"device": "far", "latency_s": latency_s, "deadline_s": 0.2, "age_s": age_s}
            )
            for latency_s, age_s in ((0.14, 15), (0.15, 10), (0.16, 5), (0.23, 0))
        ]
    )
    browser.shows(f"{card('far')} .work", "75% on time · 0.2 frames/s")
    assert browser.text(f"{card('far')} .figure") == "155 ms measured, limit 200 ms"
    assert "Latency, predicted" not in browser.text(card("far"))
    browser.shows("#latency-kind", "measured")


def test_the_badge_the_strip_and_the_power_are_of_the_device_that_is_served(browser, page):
    for served, waiting in (("near", "far"), ("far", "near")):
        page.demand([{"id": served, "task_bits": 1e6}])
        browser.shows(card(served), "served now")
        assert "waits" in browser.text(card(waiting))
    wait_until(lambda: browser.pixels("#turns", "device-1") > 500)
    page.demand(None)
    browser.shows(card("near"), "shares the surface")


def test_a_task_that_is_reported_late_is_charted(browser, page):
    page.report_task("near", 0.1)
    page.report_task("far", 3.0, age_s=20)
    browser.shows(card("far"), "3000 ms")
    wait_until(lambda: browser.pixels("#latency", "device-1"))


def test_a_chosen_device_keeps_its_chart_while_others_come(browser, page):
    page.report_task("near", 0.1)
    page.report_task("far", 0.3)
    wait_until(lambda: browser.pixels("#latency", "device-0"))
    Select(browser.one("#charted")).select_by_visible_text("far")
    page.report_task(MARKUP, 0.2)
    browser.shows("#devices", f"{MARKUP}\nunknown to the daemon")
    assert Select(browser.one("#charted")).first_selected_option.text == "far"
    wait_until(lambda: not browser.pixels("#latency", "device-0"))
    assert browser.pixels("#latency", "device-1")
    assert (browser.title, browser.all("main img")) == ("irsd", [])


def test_an_edge_server_that_stops_turns_the_page_red_until_it_is_back(browser, page):
    page.announce_edge(SERVER)
    browser.shows("#health", "edge server: up")
    browser.shows("#health", "edge server: down")
    assert browser.tone("#mode") == "pill bad"
    page.hold()
    browser.shows("#mode", "edge server down; held")
    page.announce_edge(SERVER)
    browser.stops_showing("#mode", "edge server")


def test_a_card_goes_back_to_the_power_once_its_tasks_are_long_over(browser, page):
    page.report_task("near", 0.1, age_s=100)
    page.report_task("far", 0.1)
    browser.shows(f"{card('far')} .headline", "100 ms")
    assert "dBm" in browser.text(f"{card('near')} .headline")


@pytest.mark.parametrize("theme", ["light", "dark"])
def test_all_is_in_view_and_legible_at_three_widths(browser, page, theme):
    for device in ("near", "far", "a device with a name that is much longer than the others'"):
        page.report_task(device, 0.4312, predicted_s=0.45, steered=False, deadline_s=0.4, age_s=10)
    page.demand([{"id": "far", "task_bits": 1e6}])
    browser.shows(card("far"), "served now")
    for width in (390, 1024, 1280):
        with browser.screen(width, theme):
            body = browser.one("body")
            wait_until(lambda body=body: body.value_of_css_property("color-scheme") == theme)
            assert "the last ended " in browser.text(card("far"))
            assert "not steered" in browser.text(card("far"))
            assert browser.execute_script(OUT_OF_VIEW) == []
            assert browser.execute_script(LEAST_CONTRAST) >= 4.5
            browser.picture(f"{width}-{theme}")


def test_a_missing_device_keeps_its_card_and_gets_no_other_devices_power(browser, rig):
    bench = rig(f'{TWO_DEVICES}{panel()}[sounding]\nmode = "power"\n')
    bench.client.hold()
    only_far = np.ma.masked_invalid([np.nan, -70.0])
    with bench.daemon.answered_by(lambda _: only_far), serving(bench.path) as address:
        browser.get(f"http://{address}/")
        wait_until(browser.one("#measure").is_enabled)

        def is_missed():
            bench.client.measure()
            return bench.client.status()["missing"]

        wait_until(is_missed)
        browser.shows(card("near"), "not heard by the radio")
        browser.shows(f"{card('far')} .headline", "-70.0 dBm")
        assert browser.text(f"{card('near')} .headline") == "–"
        wait_until(lambda: browser.pixels("#power", browser.colour_of("far")))
        assert not browser.pixels("#power", browser.colour_of("near"))


def test_a_radio_that_freezes_is_red_until_it_answers_again(browser, rig):
    bench = rig(f'{panel()}[sounding]\nmode = "power"\ntimeout_s = 0.2\n')
    bench.client.hold()
    meter = {"dbm": np.nan}
    with (
        bench.daemon.answered_by(lambda _: np.array([meter["dbm"]])),
        serving(bench.path) as address,
    ):
        browser.get(f"http://{address}/")
        browser.shows("#health", "radio: not asked yet")
        browser.one("#measure").click()
        browser.shows("#outcome", "Measuring failed")
        browser.shows("#health", "radio: no readings")
        meter["dbm"] = -70.0
        browser.shows("#health", "radio: heard")
        browser.stops_showing("#outcome", "failed")
        assert browser.text("#mode") == "held"


def test_a_device_is_marked_on_the_beam(browser):
    config = f'{TWO_DEVICES}{OPEN_SOURCE_RIS}[sounding]\nmode = "power"\nreadings = 192\n'
    config += "[cell]\ncarrier_hz = 5.5e9\n"
    with EmulatedBench(config) as bench, serving(bench.config_path) as address:
        bench.client.sound(wait=True)
        browser.get(f"http://{address}/")
        wait_until(lambda: all(browser.pixels("#beam", f"device-{n}") > 20 for n in (0, 1)))
        assert "mirror lobe" in browser.text("#aim-hint")
        browser.shows("#beam-of", "for near, far")
