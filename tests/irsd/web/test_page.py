"""Steering from the page, in Chromium."""

import functools
import http.server
import subprocess
import sys
import threading

import numpy as np
import pytest
from selenium.webdriver import ActionChains, Keys

from irsd import Codebook, beam_db
from irsd.files.patterns import as_words
from irsd.model.layout import Placement
from irsd_drivers import Geometry
from sim_hardware import EmulatedBench
from sim_hardware.daemon_process import OPEN_SOURCE_RIS, free_addresses, own_loopback
from sim_hardware.world.codebooks import beam_grid
from tests.support.browser import MARKUP
from tests.support.machine import PATIENCE_S, background, wait_until
from tests.support.rig import panel
from tests.support.web import ask, serving

pytestmark = pytest.mark.xdist_group("page")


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
        browser.shows(".card", "Latency, predicted")
        shown_dbm = float(browser.text(".headline").removesuffix(" dBm"))
        assert shown_dbm == pytest.approx(bench.true_power_dbm()[0], abs=1)
        wait_until(lambda: browser.has_drawn("#power") and browser.has_drawn("#latency"))
        for button, mode in (("#hold", "held"), ("#resume", "steering"), ("#hold", "held")):
            wait_until(browser.one(button).is_enabled)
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
        assert browser.text(".headline") == "–"
        assert not browser.one("#sound").is_enabled()


def test_a_large_surface_on_a_phone_in_the_dark_outlives_its_daemon_and_server(browser, tmp_path):
    config = panel("irsp", keys="rows = 128\ncols = 128\nbits = 2\nbaud = 4000000\n")
    (token := tmp_path / "token").write_text("0123456789abcdef")
    with browser.screen(360, "dark"), EmulatedBench(config) as bench:
        with serving(bench.config_path, "--token-file", token) as address:
            browser.get(f"http://{address}/")
            browser.shows("#gone", "token")
            browser.one("#token").send_keys("it\u2019s", Keys.ENTER)
            browser.shows("#gone", "That token is wrong")
            browser.one("#token").clear()
            browser.one("#token").send_keys(token.read_text(), Keys.ENTER)
            browser.shows("#no-beam", "carrier_hz")
            assert browser.text("#aiming, #aim-hint") == ""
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


FROM_ANOTHER_SITE = """
const [api, done] = arguments;
const tries = [fetch(`${api}/status`), fetch(`${api}/hold`, {method: "POST", mode: "no-cors"})];
Promise.allSettled(tries).then((results) => done(results[0].status));
"""


def test_one_command_shows_cameras_at_work_and_another_site_gets_nothing_of_it(browser, tmp_path):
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
        browser.shows("#emulated", "emulated")
        for number in range(3):
            browser.shows(f".card[data-key=camera{number + 1}]", "frames/s")
            wait_until(lambda number=number: browser.pixels("#turns", f"device-{number}"))
        browser.shows("#health", "edge server: up")
        browser.shows("#mode", "tracking: moving")
        browser.picture("cameras")


def test_what_is_said_of_a_pattern_ends_with_it_and_choices_outlast_a_reload(browser, tmp_path):
    door, window = f"0x{'F0' * 32}  # door\n", f"0x{'CC' * 32}  # window\n"
    (saved := tmp_path / "beams.txt").write_text(door + window)
    with EmulatedBench() as bench, serving(bench.config_path, "--patterns", saved) as address:
        browser.get(f"http://{address}/")
        browser.shows("#names", "window")
        browser.one("#names").send_keys("window")
        saved.write_text(window + door)
        browser.one("#saved button").click()
        browser.shows("#stored-beam", "the saved pattern “window”")
        browser.one("#panels canvas").send_keys(" ")
        browser.stops_showing("#stored-beam", "window")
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


def test_panels_stand_where_they_are_and_each_device_has_a_card(browser):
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
        browser.shows(".card[data-key=ue5]", "dBm")
        browser.shows("#charted", "ue5")
        browser.shows(".card[data-key=ue5]", "s ago")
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


def test_a_message_of_trouble_ends_with_the_trouble(browser):
    with EmulatedBench() as bench, serving(bench.config_path) as address:
        browser.get(f"http://{address}/")
        browser.shows("#mode", "held")
        browser.one("#measure").click()
        browser.shows("#outcome", "Measured")
        bench.client.set([1, 0] * 128)
        browser.stops_showing("#outcome", "Measured")
        browser.one("#measure").click()
        browser.shows("#outcome", "Measured")
        board = bench._surface.boards[0]
        board.unplug()
        browser.shows("#mode", "down")
        assert "Measured" not in browser.text("#outcome")

        browser.one("#panels canvas").send_keys(" ")
        browser.shows("#outcome", "has not confirmed it")
        board.plug()
        browser.shows("#outcome", "Painting: confirmed by the boards")
        assert browser.tone("#outcome") == "good"


def test_that_no_daemon_answers_is_said_only_until_one_does(browser):
    with EmulatedBench() as bench, serving(bench.config_path) as address:
        browser.get(f"http://{address}/")
        browser.shows("#mode", "held")
        bench._daemon.stop()
        browser.one("#panels canvas").send_keys(" ")
        outcome = browser.one("#outcome")
        wait_until(lambda: "no daemon answers" in outcome.get_attribute("textContent"))
        bench._daemon.start()
        browser.shows("#mode", "held")
        browser.stops_showing("#outcome", "no daemon")


def test_a_round_after_painting_ends_with_the_device_followed(browser):
    config = f'{OPEN_SOURCE_RIS}[sounding]\nmode = "power"\nreadings = 96\ntrack = true\n'
    with EmulatedBench(config) as bench, serving(bench.config_path) as address:
        browser.get(f"http://{address}/")
        browser.shows("#mode", "held")
        browser.one("#panels canvas").send_keys(" ")
        browser.shows("#outcome", "Painting: confirmed")
        browser.one("#sound").click()
        browser.shows("#mode", "tracking: still")
        status = bench.client.status()
        serving_dbm = bench.power_dbm_under(np.array(status["serving"] or status["states"]))
        assert serving_dbm[0] > bench.best_power_dbm()[0] - 2


def test_the_aimed_ring_is_for_one_source_and_angles_are_taken_as_written(browser):
    def white_pixels():
        return browser.execute_script(COUNT_WHITE)

    with EmulatedBench() as bench, serving(bench.config_path) as address:
        browser.get(f"http://{address}/")
        wait_until(lambda: browser.has_drawn("#beam"))
        browser.one("#source").send_keys("-20°, 10°", Keys.ENTER)
        browser.one("#beam").send_keys(*[Keys.ARROW_RIGHT] * 6, Keys.ENTER)
        browser.shows("#outcome", "Aiming at 30°, 0°: confirmed")
        assert beam_db(bench.states, bench.config_path, (-20, 10), 30, 0) > -4.5
        browser.one("#source").click()
        wait_until(lambda: white_pixels()["right"])
        browser.one("#source").send_keys(*[Keys.BACKSPACE] * 3, "0°", Keys.TAB)
        wait_until(lambda: not white_pixels()["right"] and white_pixels()["left"])


# The marks on the beam are white. It counts them in each half of the picture.
COUNT_WHITE = """
const canvas = document.querySelector("#beam");
const count = (left) => {
    const { data } = canvas.getContext("2d").getImageData(left, 0, canvas.width / 2, canvas.height);
    return data.filter((red, at) => at % 4 == 0 && red > 240 && data[at + 2] > 240).length;
};
return { left: count(0), right: count(canvas.width / 2) };
"""


def test_a_drag_that_leaves_the_panel_paints_no_more(browser):
    with EmulatedBench() as bench, serving(bench.config_path) as address:
        browser.get(f"http://{address}/")
        browser.shows("#mode", "held")
        canvas = browser.one("#panels canvas")
        cell, row = canvas.size["width"] / 16, canvas.size["height"] / 16
        drag = ActionChains(browser).move_to_element_with_offset(canvas, 6.5 * cell, -7.5 * row)
        drag.click_and_hold().move_by_offset(3 * cell, 0).move_by_offset(0, 5 * cell)
        drag.release().perform()
        browser.shows("#outcome", "Painting: confirmed")
        assert np.flatnonzero(bench.states).tolist() == [14, 15]


def test_each_kind_of_panel_has_its_key_and_no_name_covers_an_element(browser, rig):
    keys = "rows = 8\ncols = 8\npitch_m = [0.02, 0.02]\nbits = "
    upper = panel("irsp", "centre_m = [0, 0.08]", port="a", keys=f"{keys}1\n")
    lower = panel("irsp", "centre_m = [0, -0.08]", port="b", keys=f"{keys}2\n")
    with serving(rig(upper + lower).path) as address:
        browser.get(f"http://{address}/")
        browser.shows("#key", "2-bit")
        lines = [line.text.split() for line in browser.all("#key p")]
        assert [" ".join(line) for line in lines] == [
            "1-bit panels: state 0 1",
            "2-bit panels: state 0 1 2 3",
        ]
        top, bottom = (canvas.rect for canvas in browser.all("#panels canvas"))
        above, below = (caption.rect for caption in browser.all("figcaption"))
        assert above["y"] + above["height"] <= top["y"] + 1
        assert below["y"] >= bottom["y"] + bottom["height"] - 1
