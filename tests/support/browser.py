"""Chromium, for the page's tests. With IRSD_SCREENSHOTS set to a folder, it leaves pictures."""

import contextlib
import os
import re
from pathlib import Path

from selenium import webdriver

from tests.support.machine import program, wait_until

MARKUP = "<img src=x onerror=document.title=1>"
FLAGS = (
    "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking "
    "--disable-component-update --disable-sync --no-proxy-server --window-size=1280,1000"
)
# Returns how many of a canvas's pixels have the colour of a variable of the style sheet.
COUNT_PIXELS = """
const [selector, name] = arguments;
const canvas = document.querySelector(selector);
const hex = getComputedStyle(document.body).getPropertyValue(`--${name}`).trim();
const rgb = [1, 3, 5].map((at) => parseInt(hex.slice(at, at + 2), 16));
const { data } = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height);
const matches = (at) => rgb.every((part, n) => Math.abs(data[at + n] - part) < 4);
return data.filter((_, at) => at % 4 == 0 && data[at + 3] > 200 && matches(at)).length;
"""


class Browser(webdriver.Chrome):
    def one(self, selector):
        return self.find_element("css selector", selector)

    def all(self, selector):
        return self.find_elements("css selector", selector)

    def text(self, selector):
        """Return the visible text of all that match, read at one moment."""
        script = """return [...document.querySelectorAll(arguments[0])]
            .filter((node) => node.checkVisibility()).map((node) => node.innerText).join("\\n")"""
        return self.execute_script(script, selector)

    def shows(self, selector, text):
        try:
            wait_until(lambda: text in self.text(selector))
        except AssertionError:
            raise AssertionError(f"{selector} has {self.text(selector)!r}, not {text!r}") from None

    def stops_showing(self, selector, text):
        wait_until(lambda: text not in self.text(selector), f"{text} to leave {selector}")

    def tone(self, selector):
        return self.one(selector).get_attribute("class")

    def picture(self, name):
        if folder := os.environ.get("IRSD_SCREENSHOTS"):
            self.save_screenshot(Path(folder) / f"{name}.png")

    def has_drawn(self, selector):
        script = """const c = document.querySelector(arguments[0]);
            const data = c.getContext("2d").getImageData(0, 0, c.width, c.height).data;
            return data.some((red, at) => at % 4 == 0 && data[at + 2] > red + 100)"""
        return self.execute_script(script, selector)

    def pixels(self, selector, colour):
        return self.execute_script(COUNT_PIXELS, selector, colour)

    def colour_of(self, device):
        """Return the name of a device's colour in the style sheet."""
        style = self.one(f".card[data-key={device}]").get_attribute("style")
        return re.search(r"device-\d", style)[0]

    @contextlib.contextmanager
    def screen(self, width, theme):
        metrics = {"width": width, "height": 1500, "deviceScaleFactor": 1, "mobile": width < 500}
        media = {"features": [{"name": "prefers-color-scheme", "value": theme}]}
        self.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", metrics)
        self.execute_cdp_cmd("Emulation.setEmulatedMedia", media)
        try:
            yield
        finally:
            self.execute_cdp_cmd("Emulation.clearDeviceMetricsOverride", {})
            self.execute_cdp_cmd("Emulation.setEmulatedMedia", {"features": []})


def open_browser():
    options = webdriver.ChromeOptions()
    options.binary_location = program("chromium")
    only_loopback = "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.*"
    for flag in [*FLAGS.split(), only_loopback, *["--no-sandbox"] * (os.geteuid() == 0)]:
        options.add_argument(flag)
    return Browser(options, webdriver.ChromeService(program("chromedriver")))
