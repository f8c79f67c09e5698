"""Open a page in headless Chromium with the network off, and use its map as a reader would."""

import io
import os
import shutil
from contextlib import contextmanager

from PIL import Image
from playwright.sync_api import sync_playwright

_NAMES = "chromium", "chromium-browser", "google-chrome"
BROWSER = os.environ.get("SPATIALDP_BROWSER") or next(filter(None, map(shutil.which, _NAMES)), None)
"""`.ci/run` names one, so that there its absence is a failure."""
_VIEW = "[...Bokeh.index].flatMap((v) => v.model.name == 'map' ? [v] : [])[0]"


@contextmanager
def chromium():
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(
            executable_path=BROWSER, args=["--disable-gpu", "--disable-quic"]
        )
        yield browser
        browser.close()


class Reader:
    """`faults` gathers what the console complains of, any dialog, and any request."""

    def __init__(self, browser, path, width=1100, framed=False):
        context = browser.new_context(offline=True, viewport={"width": width, "height": 900})
        self.page, self.faults, address = context.new_page(), [], path.resolve().as_uri()
        self.page.on(
            "console", lambda m: m.type in ("error", "warning") and self.faults.append(m.text)
        )
        self.page.on("pageerror", self.faults.append)
        self.page.on("dialog", lambda dialog: self.faults.append(dialog) or dialog.dismiss())
        self.page.on("request", lambda r: r.url == address or self.faults.append(r.url))
        self.page.goto(address)
        self.frame = self.page.frames[framed]
        self._wait_for("0")
        self.frame.locator("#map").scroll_into_view_if_needed()

    def layers(self):
        return self.frame.locator("#layer option").all_text_contents()

    def show(self, title):
        self._wait_for(self.frame.select_option("#layer", label=title)[0])

    def pixel(self, x, y):
        """Where a point is on the page, given as shares of the map's greater side."""
        box, own = self.frame.locator("#map").bounding_box(), f"{_VIEW}.frame"
        across, down = self.frame.evaluate(
            f"[{own}.x_scale.compute({x}), {own}.y_scale.compute({y})]"
        )
        return box["x"] + across, box["y"] + down

    def colour(self, x, y):
        """Red, green and blue, from a screenshot."""
        picture = Image.open(io.BytesIO(self.page.screenshot())).convert("RGB")
        return picture.getpixel(tuple(map(round, self.pixel(x, y))))

    def hover(self, x, y):
        """The lines of the tooltip, by their labels. The place's name has none."""
        self.page.mouse.move(0, 0)
        self.frame.locator(".bk-tooltip-row-value").first.wait_for(state="hidden")
        self.page.mouse.move(*self.pixel(x, y))
        self.frame.locator(".bk-tooltip-row-value").first.wait_for()
        labels, values = (
            self.frame.locator(f".bk-tooltip-row-{part}").all_text_contents()
            for part in ("label", "value")
        )
        return {k.removesuffix(": "): v.strip() for k, v in zip(labels, values, strict=True)}

    def zoom(self, x, y):
        self.page.mouse.move(*self.pixel(x, y))
        width = f"{_VIEW}.model.x_range.span"
        before = self.frame.evaluate(width)
        self.page.mouse.wheel(0, -300)
        self.frame.wait_for_function(f"() => {width} != {before}")
        self.settle()
        return before / self.frame.evaluate(width)

    def settle(self):
        self.frame.evaluate(f"{_VIEW}.ready.then(() => new Promise(requestAnimationFrame))")

    def _wait_for(self, layer):
        self.frame.wait_for_selector(f"#map[data-shown='{layer}']")
        self.settle()
