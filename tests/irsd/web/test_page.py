"""The page in Chromium. With IRSD_SCREENSHOTS set to a folder, it leaves pictures there."""

import functools
import http.server
import os
import subprocess
import sys
import threading
from pathlib import Path

import numpy as np
import pytest
from selenium import webdriver
from selenium.webdriver import ActionChains, Keys

from irsd import Codebook, beam_db
from irsd.files.patterns import as_words
from irsd.model.layout import Placement
from irsd_drivers import Geometry
from sim_hardware import EmulatedBench
from sim_hardware.daemon_process import free_addresses, own_loopback
from sim_hardware.world.codebooks import beam_grid
from tests.support.machine import PATIENCE_S, background, program, wait_until
from tests.support.rig import panel
from tests.support.web import ask, serving

MARKUP = "<img src=x onerror=document.title=1>"
FLAGS = (
    "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking "
    "--disable-component-update --disable-sync --no-proxy-server --window-size=1280,1000"
)
pytestmark = pytest.mark.xdist_group("page")


class Browser(webdriver.Chrome):
    def one(self, selector):
        return self.find_element("css selector", selector)

    def shows(self, selector, text):
        wait_until(lambda: text in self.one(selector).text, f"{text} in {selector}")

    def picture(self, name):
        if folder := os.environ.get("IRSD_SCREENSHOTS"):
            self.save_screenshot(Path(folder) / f"{name}.png")

    def has_drawn(self, selector):
        script = """const c = document.querySelector(arguments[0]);
            const data = c.getContext("2d").getImageData(0, 0, c.width, c.height).data;
            return data.some((red, at) => at % 4 == 0 && data[at + 2] > red + 100)"""
        return self.execute_script(script, selector)


@pytest.fixture(scope="module")
def browser():
    options = webdriver.ChromeOptions()
    options.binary_location = program("chromium")
    only_loopback = "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.*"
    for flag in [*FLAGS.split(), only_loopback, *["--no-sandbox"] * (os.geteuid() == 0)]:
        options.add_argument(flag)
    with Browser(options, webdriver.ChromeService(program("chromedriver"))) as made:
        yield made


def test_a_visitor_paints_aims_calls_up_and_sounds(browser, tmp_path):
    (saved := tmp_path / "beams.txt").write_text(f"0x{'F0' * 32}  # {MARKUP}\n")
    config = (
        f'[cell]\ncarrier_hz = 5.5e9\n[[devices]]\nid = "{MARKUP}"\n'
        f'[[panels]]\ndriver = "open-source-ris"\nport = "a"\nname = "{MARKUP}"\n'
    )
    with EmulatedBench(config) as bench, serving(bench.config_path, "--patterns", saved) as address:
        browser.get_log("browser")
        browser.get(f"http://{address}/")
        browser.shows("#mode", "held")
        canvas = browser.one("#panels canvas")
        cell, row = canvas.size["width"] / 16, canvas.size["height"] / 16
        drag = ActionChains(browser).move_to_element_with_offset(canvas, -7.5 * cell, -6.5 * row)
        drag.click_and_hold().move_by_offset(3 * cell, 0).release().perform()
        browser.shows("#outcome", "Painting: confirmed by the boards")
        assert np.flatnonzero(bench.states).tolist() == [16, 17, 18, 19]
        canvas.send_keys(Keys.ARROW_DOWN, Keys.ARROW_RIGHT, " ")
        wait_until(lambda: np.flatnonzero(bench.states).tolist() == [16, 17, 18, 19, 36])

        wait_until(lambda: browser.has_drawn("#beam"))
        browser.one("#beam").send_keys(*[Keys.ARROW_RIGHT] * 6, Keys.ARROW_UP, Keys.ENTER)
        browser.shows("#outcome", "Aiming at 30°, 5°: confirmed")
        assert beam_db(bench.states, bench.config_path, (0, 0), 30, 5) > -4.5
        ActionChains(browser).move_to_element_with_offset(
            browser.one("#beam"), -100, -15
        ).click().perform()
        browser.shows("#outcome", "Aiming at -")
        browser.one("#saved button").click()
        browser.shows("#outcome", f"Calling up {MARKUP}: confirmed")
        assert bench.states[:8].tolist() == [1, 1, 1, 1, 0, 0, 0, 0]

        browser.one("#sound").click()
        browser.shows("#outcome", "Round 1: applied")
        browser.shows("#devices", MARKUP)
        browser.shows("#latency-now", "ms")
        assert float(browser.one("#power-now").text[:-4]) == pytest.approx(
            bench.true_power_dbm()[0], abs=1
        )
        wait_until(lambda: browser.has_drawn("#power") and browser.has_drawn("#latency"))
        for button, mode in (("#resume", "steering"), ("#hold", "held")):
            browser.one(button).send_keys(Keys.ENTER)
            browser.shows("#mode", mode)
        assert (browser.title, browser.find_elements("css selector", "main img")) == ("irsd", [])
        browser.picture("laptop")
        errors = [
            entry["message"] for entry in browser.get_log("browser") if entry["level"] == "SEVERE"
        ]
        assert not [message for message in errors if "api/measure" not in message]

        bench.fault("unplug", seconds=600)
        browser.shows("#health", f"{MARKUP}: down")
        canvas.send_keys(" ")
        browser.shows("#outcome", "has not confirmed it")
        browser.shows("figcaption", "not confirmed")
        browser.shows("#mode", "down")
        assert browser.one("#latency-now").text == browser.one("#power-now").text == "–"
        assert not browser.one("#sound").is_enabled()


def test_a_large_surface_on_a_phone_in_the_dark_outlives_its_daemon_and_server(browser, tmp_path):
    config = panel("irsp", keys="rows = 128\ncols = 128\nbits = 2\nbaud = 4000000\n")
    (token := tmp_path / "token").write_text("0123456789abcdef")
    phone = {"width": 360, "height": 1500, "deviceScaleFactor": 2, "mobile": True}
    dark = {"features": [{"name": "prefers-color-scheme", "value": "dark"}]}
    browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", phone)
    browser.execute_cdp_cmd("Emulation.setEmulatedMedia", dark)
    with EmulatedBench(config) as bench:
        with serving(bench.config_path, "--token-file", token) as address:
            browser.get(f"http://{address}/")
            browser.shows("#gone", "token")
            browser.one("#token").send_keys("it\u2019s", Keys.ENTER)
            browser.shows("#gone", "That token is wrong")
            browser.one("#token").clear()
            browser.one("#token").send_keys(token.read_text(), Keys.ENTER)
            browser.shows("#no-beam", "carrier_hz")
            top = browser.one("#panels").location["y"]
            browser.one("#panels canvas").send_keys(" ", " ")
            wait_until(lambda: bench.states[0] == 2)
            assert browser.execute_script("return document.documentElement.scrollWidth") == 360
            assert browser.one("body").value_of_css_property("color-scheme") == "dark"
            browser.picture("phone")
            bench._daemon.stop()
            browser.shows("#gone", "The daemon is gone")
            assert browser.one("#panels").location["y"] == top
            bench._daemon.start()
            browser.shows("#mode", "held")
        browser.shows("#gone", "server is gone")
        with serving(bench.config_path, "--token-file", token, address=address):
            browser.shows("#mode", "held")
    browser.execute_cdp_cmd("Emulation.clearDeviceMetricsOverride", {})


FROM_ANOTHER_SITE = """
const [api, done] = arguments;
const tries = [fetch(`${api}/status`), fetch(`${api}/hold`, {method: "POST", mode: "no-cors"})];
Promise.allSettled(tries).then((results) => done(results[0].status));
"""


def test_one_command_shows_the_walk_and_another_site_gets_nothing_of_it(browser, tmp_path):
    [address] = free_addresses(1, host := own_loopback())
    command = (sys.executable, "-m", "sim_hardware", "page", "--no-browser", "--listen", address)
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path)
    with (
        background(*command, stdout=subprocess.PIPE) as demo,
        http.server.ThreadingHTTPServer((host, 0), handler) as other,
    ):
        assert address in demo.stdout.readline()
        threading.Thread(target=other.serve_forever, daemon=True).start()
        browser.get(f"http://{host}:{other.server_port}/")
        assert (
            browser.execute_async_script(FROM_ANOTHER_SITE, f"http://{address}/api") == "rejected"
        )
        other.shutdown()
        browser.get(f"http://{address}/")
        browser.shows("#mode", "tracking")
        wait_until(lambda: browser.has_drawn("#power"))
        browser.shows("#emulated", "emulated")
        browser.shows("#gain-now", "+")
        browser.picture("walk")
        browser.one("#sound").click()
        browser.shows("#outcome", "Round ")
        assert "failed" not in browser.one("#outcome").text


def test_measured_tasks_stand_beside_their_prediction(browser):
    with EmulatedBench() as bench, serving(bench.config_path) as address:
        browser.get(f"http://{address}/")
        browser.shows("#mode", "held")
        assert not browser.one("#tasks").is_displayed()
        bench.client.report_task(MARKUP, 0.4312, predicted_s=0.45, steered=False)
        browser.shows("#task-rows", f"{MARKUP} 431 450 431 431")
        browser.shows("#task-rows", "not steered")
        browser.shows("#latency-kind", "of each task")
        wait_until(lambda: browser.has_drawn("#latency"))
        browser.picture("tasks")


def test_what_is_said_of_a_pattern_ends_with_it_and_choices_outlast_a_reload(browser, tmp_path):
    door, window = f"0x{'F0' * 32}  # door\n", f"0x{'CC' * 32}  # window\n"
    (saved := tmp_path / "beams.txt").write_text(door + window)
    with EmulatedBench() as bench, serving(bench.config_path, "--patterns", saved) as address:
        browser.get(f"http://{address}/")
        browser.shows("#names", "window")
        browser.one("#names").send_keys("window")
        saved.write_text(window + door)
        browser.one("#saved button").click()
        browser.one("#panels canvas").send_keys(" ")
        browser.shows("#outcome", "Painting: confirmed")
        assert bench.states[:8].tolist() == [0, 1, 0, 0, 1, 1, 0, 0]
        bench.client.set([0] * 256)
        browser.shows("#outcome", "that is over")

        bench.fault("unplug", seconds=600)
        for keys in ([" "], [Keys.ARROW_RIGHT, " "]):
            browser.one("#panels canvas").send_keys(*keys)
            browser.shows("#outcome", "has not confirmed it")
        wait_until(lambda: (bench.client.status()["serving"] or [])[:3] == [1, 1, 0])
        browser.shows("#health", "1 outages")

        browser.one("#source").clear()
        browser.one("#source").send_keys("north", Keys.ENTER)
        browser.shows("#no-beam", "No beam")
        browser.one("#source").send_keys(*[Keys.BACKSPACE] * 5, "20, 5", Keys.ENTER)
        wait_until(browser.one("#beam").is_displayed)
        browser.one("#theme").click()
        theme = browser.one("body").value_of_css_property("color-scheme")
        saved.write_text(door + "0xZZ\n")
        browser.refresh()
        browser.shows("#unsaved", "line 2")
        assert browser.one("#source").get_attribute("value") == "20, 5"
        assert browser.one("body").value_of_css_property("color-scheme") == theme


def test_panels_stand_where_they_are_and_each_device_has_a_row(browser):
    keys = "rows = 8\ncols = 8\nbits = 1\nbaud = 921600\npitch_m = [0.02, 0.02]\n"
    config = "".join(
        panel("irsp", f"centre_m = [{x}, 0]\ndead = [2]", port=f"p{n}", keys=keys)
        for n, x in enumerate((0.2, 0, -0.2))
    ) + "".join(f'[[devices]]\nid = "ue{n}"\n' for n in range(1, 6))
    config += '[sounding]\nmode = "power"\nreadings = 96\n'
    with EmulatedBench(config) as bench, serving(bench.config_path) as address:
        browser.get(f"http://{address}/")
        browser.shows("#key", "dead")
        right, middle, left = (
            figure.rect for figure in browser.find_elements("css selector", "figure")
        )
        assert right["x"] - middle["x"] == pytest.approx(1.25 * left["width"], abs=1.5)
        assert middle["x"] - left["x"] == pytest.approx(1.25 * right["width"], abs=1.5)
        assert left["y"] == middle["y"] == right["y"]
        ask(address, "POST", "/api/sound", {"wait": True})
        browser.shows("#device-rows", "ue5")
        browser.shows("#charted", "ue5")
        browser.shows("#when", "s ago")
        browser.picture("five")


def test_a_board_that_stores_its_beams_names_them_and_owns_up_to_a_far_aim(browser, rig, tmp_path):
    beams = beam_grid(Placement(8, 8, (0.027, 0.027)), Codebook.uniform(2), (2, 8), 0)
    # At half a wavelength's pitch, a slope of an eighth of a turn points at asin(1/4), or 14.5°.
    named = {"ahead": beams.states[12], "right": beams.states[13]}
    lines = [f"{as_words(row, [Geometry(8, 8, 2)])} {name}" for name, row in named.items()]
    (tmp_path / "beams.txt").write_text("\n".join(lines))
    keys = 'rows = 8\ncols = 8\nbits = 2\npitch_m = [0.027, 0.027]\ncommand = "B {index}\\n"\n'
    config = '[cell]\ncarrier_hz = 5.5e9\n[solver]\npatterns = "beams.txt"\n'
    bench = rig(config + panel("text", 'ack = "OK"', keys=keys))
    with serving(bench.path) as address:
        browser.get(f"http://{address}/")
        bench.client.set(named["ahead"])
        browser.shows("#stored-beam", "stored beam 1, ahead")
        assert not browser.one("#paint-hint").is_displayed()
        wait_until(lambda: browser.has_drawn("#beam"))
        browser.one("#beam").send_keys(*[Keys.ARROW_RIGHT] * 3, Keys.ENTER)
        browser.shows("#outcome", "Aiming at 15°, 0°: confirmed")
        browser.shows("#stored-beam", "stored beam 2, right")
        assert bench.latched() == named["right"].tolist()
        assert browser.one("#outcome").get_attribute("class") == "good"
        browser.one("#beam").send_keys(*[Keys.ARROW_RIGHT] * 10, Keys.ENTER)
        browser.shows("#outcome", "But no beam points there")
        assert browser.one("#outcome").get_attribute("class") == "bad"


def test_hold_does_not_wait_for_a_measurement(browser, rig):
    bench = rig(panel() + f'[sounding]\nmode = "power"\ntimeout_s = {2 * PATIENCE_S}\n')
    bench.client.hold()
    may_answer = threading.Event()

    def slow_meter(states):
        may_answer.wait()
        return np.array([-70.0])

    with bench.daemon.answered_by(slow_meter), serving(bench.path) as address:
        try:
            browser.get(f"http://{address}/")
            wait_until(browser.one("#measure").is_enabled)
            browser.one("#measure").click()
            browser.shows("#mode", "measuring")
            browser.one("#hold").click()
            browser.shows("#outcome", "Holding: confirmed")
            assert bench.client.status()["mode"] == "held"
        finally:
            may_answer.set()


WATCH_FOR_TROUBLE = """
window.seen = [];
new MutationObserver(() => seen.push(gone.hidden ? "" : gone.textContent))
    .observe(document.body, {attributes: true, childList: true, subtree: true});
document.addEventListener("visibilitychange", () => (window.wasHidden ||= document.hidden));
"""


def test_returning_to_the_tab_shows_the_present_and_no_false_alarm(browser, rig):
    bench = rig()
    with serving(bench.path) as address:
        browser.get(f"http://{address}/")
        browser.shows("#mode", "steering")
        browser.execute_script(WATCH_FOR_TROUBLE)
        page = browser.current_window_handle
        browser.switch_to.new_window("tab")
        browser.get(f"http://{address}/")
        browser.shows("#mode", "steering")
        bench.client.hold()
        browser.close()
        browser.switch_to.window(page)
        browser.shows("#mode", "held")
        assert browser.execute_script("return [window.wasHidden, seen.join('')]") == [True, ""]
