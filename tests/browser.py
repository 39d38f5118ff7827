"""Real Chromium against real servers on loopback, for the tests and the benchmarks.

A test module gets the fixtures with `from tests.browser import browser, visit`.
"""

import os
import re
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack, contextmanager
from pathlib import Path
from urllib.parse import urlsplit

import pytest

FLAGS = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]
LAPTOP = {"width": 1366, "height": 768}
TIMEOUT = int(os.environ.get("EEGNL_BROWSER_TIMEOUT", "60"))  # s

# Bokeh draws inside shadow roots, so the plots are reached through its own index of views.
HELPERS = """
window.plots = () => window.Bokeh?.index
    ? [...Bokeh.index.all_views()].filter(v => v.model.type == "Figure" && v.el.isConnected) : [];
window.plot = title => plots().find(v => v.model.title.text.startsWith(title));
window.picture = view => {
    const canvas = view.canvas_view.primary.canvas;
    const data = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height).data;
    let hash = 0;
    for (const pixel of new Int32Array(data.buffer)) hash = (Math.imul(hash, 31) + pixel) | 0;
    return hash;
};
"""


def chromium_path():
    names = [os.environ.get("EEGNL_CHROMIUM"), "chromium", "chromium-browser", "google-chrome"]
    return next((path for name in names if name and (path := shutil.which(name))), None)


@contextmanager
def chromium():
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        launched = playwright.chromium.launch(executable_path=chromium_path(), args=FLAGS)
        yield launched
        launched.close()


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


@contextmanager
def serving(*arguments, ready=r"http://(localhost|127\.0\.0\.1):\d+", **options):
    """Run `python ARGUMENTS` until it prints its address, and give that."""
    with tempfile.TemporaryDirectory() as folder:
        log = Path(folder, "log")
        with log.open("w") as output:
            command = [sys.executable, *map(str, arguments)]
            process = subprocess.Popen(command, stdout=output, stderr=output, **options)
        try:
            deadline = time.monotonic() + TIMEOUT
            while not (found := re.search(ready, log.read_text())):
                assert process.poll() is None and time.monotonic() < deadline, log.read_text()
                time.sleep(0.1)
            yield found.group()
            assert "Traceback" not in log.read_text(), log.read_text()
        finally:
            process.send_signal(signal.SIGINT if os.name == "posix" else signal.SIGTERM)
            try:
                process.wait(TIMEOUT / 3)
            except subprocess.TimeoutExpired:
                process.kill()
                process.wait()


def eegnl_serve(*arguments):
    return serving("-m", "eegnl", "serve", "--port", 0, "--no-browser", *arguments)


def panel_serve(*arguments, **options):
    import eegnl

    scripts = sorted(Path(eegnl.__file__).with_name("apps").glob("*.py"))
    port = free_port()
    place = ["--address", "127.0.0.1", "--port", port]
    place += ["--allow-websocket-origin", f"127.0.0.1:{port}", "--unused-session-lifetime", 120_000]
    return serving("-m", "panel", "serve", *scripts, *place, "--args", *arguments, **options)


class Visit:
    """One visitor. `problems` collects console errors, and requests meant for another host."""

    def __init__(self, browser, url, viewport=LAPTOP):
        self.problems = []
        self._host = urlsplit(url).netloc
        self.page = browser.new_page(viewport=viewport)
        self.page.set_default_timeout(TIMEOUT * 1000)
        self.page.add_init_script(HELPERS)
        self.page.on("pageerror", lambda error: self.problems.append(str(error)))
        self.page.on("console", self._on_console)
        self.page.route(lambda other: urlsplit(other).netloc != self._host, self._refuse)
        self.page.goto(url)

    def _on_console(self, message):
        if message.type == "error":
            self.problems.append(f"{message.text} {message.location.get('url')}")

    def _refuse(self, route):
        self.problems.append(f"request to {route.request.url}")
        route.abort()

    def wait_for_plots(self, count):
        self.page.wait_for_function(
            "n => plots().length == n && plots().every(view => view.has_finished())", arg=count
        )
        return self

    def wait_for_text(self, text):
        self.page.get_by_text(text).first.wait_for()

    def wait_for_plot(self, title):
        self.page.wait_for_function("title => plot(title)?.has_finished()", arg=title)

    def read(self, title, expression):
        """A JavaScript expression of `view`, the plot whose title starts like this."""
        return self.page.evaluate(f"title => (view => {expression})(plot(title))", title)

    def point(self, title, x, y):
        """Where data coordinates of a plot lie on the page."""
        self.read(title, "view.el.scrollIntoView({block: 'nearest'})")
        left, top = self.read(title, "(b => [b.left, b.top])(view.el.getBoundingClientRect())")
        scales = f"[view.frame.x_scale.compute({x}), view.frame.y_scale.compute({y})]"
        across, down = self.read(title, scales)
        return left + across, top + down

    @contextmanager
    def redrawing(self, title):
        """Wait, after the block, until the plot's pixels have changed."""
        before = self.read(title, "picture(view)")
        yield
        changed = "([title, before]) => plot(title) && picture(plot(title)) != before"
        self.page.wait_for_function(changed, arg=[title, before])

    def slider(self, label):
        """A slider's handles."""
        sliders = self.page.locator(".bk-input-group", has=self.page.locator(".noUi-handle"))
        return sliders.filter(has_text=label).locator(".noUi-handle")

    def overflow(self):
        """How far the page can scroll, sideways and down, in pixels."""
        return self.page.evaluate(
            "(e => [e.scrollWidth - e.clientWidth, e.scrollHeight - e.clientHeight])"
            "(document.documentElement)"
        )


@pytest.fixture(scope="module")
def browser():
    pytest.importorskip("playwright", reason="needs Playwright: install the test extra")
    if chromium_path() is None:
        pytest.skip("needs Chromium: put it on the PATH, or set EEGNL_CHROMIUM")
    with chromium() as launched:
        yield launched


@pytest.fixture
def visit(browser):
    """Open a URL. The test fails on any console error or request to another host."""
    visits = []
    with ExitStack() as stack:

        def open_url(url, **options):
            visits.append(Visit(browser, url, **options))
            stack.callback(visits[-1].page.close)
            return visits[-1]

        yield open_url
        problems = [problem for one in visits for problem in one.problems]
        assert not problems, "\n".join(problems)
