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

    def __init__(self, browser, path, width=1100, framed=False, **options):
        viewport = {"width": width, "height": 900}
        context = browser.new_context(offline=True, viewport=viewport, **options)
        self.page, self.faults = context.new_page(), []
        self.page.on(
            "console", lambda m: m.type in ("error", "warning") and self.faults.append(m.text)
        )
        self.page.on("pageerror", self.faults.append)
        self.page.on("dialog", lambda dialog: self.faults.append(dialog) or dialog.dismiss())
        local = "file:", "blob:"
        self.page.on("request", lambda r: r.url.startswith(local) or self.faults.append(r.url))
        self.page.goto(path.resolve().as_uri())
        self.frame = self.page.frames[framed]
        if options.get("java_script_enabled", True):
            self._wait_for("0")

    def layers(self):
        return self.frame.locator("#layer option").all_text_contents()

    def show(self, title):
        self._wait_for(self.frame.select_option("#layer", label=title)[0])

    def pixel(self, place):
        """Where a place's centre is in the window, once the map is in view."""
        self.frame.locator("#map").scroll_into_view_if_needed()
        box = self.frame.locator("#map").bounding_box()
        x, y = self.frame.evaluate(
            """(place) => {
                const at = new DOMPoint(...centres[place]).matrixTransform(map.getScreenCTM());
                return [at.x - map.getBoundingClientRect().x, at.y - map.getBoundingClientRect().y];
            }""",
            place,
        )
        return box["x"] + x, box["y"] + y

    def colour(self, place):
        """Red, green and blue, from a screenshot."""
        pixel = tuple(map(round, self.pixel(place)))
        return Image.open(io.BytesIO(self.page.screenshot())).convert("RGB").getpixel(pixel)

    def hover(self, place):
        self.page.mouse.move(*self.pixel(place))
        return self.values("#tip")

    def values(self, part="#values"):
        """The lines of the panel or of the tooltip, by their labels. The place's name has none."""
        self.frame.locator(f"{part} b").wait_for()
        name, labels, values = (
            self.frame.locator(f"{part} {tag}").all_text_contents() for tag in ("b", "dt", "dd")
        )
        return dict(zip(["", *labels], name + values, strict=True))

    def width_in_view(self):
        return float(self.frame.get_attribute("#map", "viewBox").split()[2])

    def zoom(self, place):
        """By Ctrl and the wheel. Returns the factor."""
        self.page.mouse.move(*self.pixel(place))
        before = self.width_in_view()
        self.page.keyboard.down("Control")
        self.page.mouse.wheel(0, -300)
        self.page.keyboard.up("Control")
        self.settle()
        return before / self.width_in_view()

    def download(self, button):
        with self.page.expect_download() as waiting:
            self.frame.click(button)
        return waiting.value.path()

    def settle(self):
        self.frame.evaluate(
            "new Promise((done) => requestAnimationFrame(() => requestAnimationFrame(done)))"
        )

    def _wait_for(self, layer):
        self.frame.wait_for_selector(f"#map[data-shown='{layer}']")
        self.settle()
