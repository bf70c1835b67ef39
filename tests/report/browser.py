"""Open a report in Chromium or Firefox."""

import base64
import shutil
from contextlib import contextmanager
from dataclasses import replace
from unittest import mock

import numpy as np

import mne_carla as mc
from mne_carla.report import _add
from mne_carla.simulation import simulate_ccep


def large_report():
    """Make one of 100 sites and 200 channels, of which a fifth respond, by repeating two sites."""

    def repeated(run, *arguments, original=_add.run_blocks):
        copies = {f"S{k}": found for k, found in enumerate([*run.results.values()] * 50)}
        for site, found in copies.items():  # a detection's row names its site too
            tables = found["detect"].tables
            tables = tables | {"detections": [row | {"site": site} for row in tables["detections"]]}
            copies[site] = found | {"detect": replace(found["detect"], tables=tables)}
        return original(replace(run, results=copies, revisit=None), *arguments)

    options = {"n_responsive": 40, "amplitude": 3e-4, "sfreq": 2048, "realistic": True}
    epochs, _ = simulate_ccep(n_channels=200, sites=2, **options)
    with mock.patch.object(_add, "run_blocks", repeated):
        return _add.make_report(mc.make_reference("auto", verbose="error"), epochs)


@contextmanager
def opened(report, folder=None, *, firefox=False, reviewer="Ada"):
    """Give a report's or a file's page, which must raise no error and ask for nothing outside."""
    from playwright.sync_api import sync_playwright

    names = ["firefox-esr"] if firefox else ["chromium", "chromium-browser", "google-chrome"]
    found = list(filter(None, map(shutil.which, names)))
    assert found, f"This test needs {names[0]} on the PATH."
    path = report if folder is None else folder / "report.html"
    if folder is not None:
        report.save(path, open_browser=False)
    problems, requests = [], []
    with sync_playwright() as playwright:
        if firefox:  # Debian's own build, through WebDriver BiDi
            browser = playwright.firefox.launch(channel="moz-firefox", executable_path=found[0])
        else:
            flags = ["--disable-background-networking", "--disable-component-update"]
            browser = playwright.chromium.launch(executable_path=found[0], args=flags)
        page = browser.new_page(viewport={"width": 1366, "height": 660})  # a laptop's
        page.on(
            "console", lambda message: message.type == "error" and problems.append(message.text)
        )
        page.on("pageerror", lambda error: problems.append(error))
        page.on("dialog", lambda dialog: (problems.append(dialog.message), dialog.dismiss()))
        page.on("request", lambda request: requests.append(request.url))
        page.goto(path.as_uri())
        settle(page)
        if reviewer and page.locator("[data-part=reviewer]").count() == 1:
            sign(page, reviewer)
        yield page
    assert not problems
    assert all(url.startswith(("file:", "data:", "blob:")) for url in requests)


def settle(page):
    """Wait until the page is loaded and drawn, and has stopped scrolling.

    This counts frames, since a fixed time is too short on a busy machine.
    """
    page.wait_for_load_state()
    page.evaluate(
        """async () => {
          for (let still = 0; still < 8; ) {
            const before = scrollY;
            await new Promise(requestAnimationFrame);
            still = scrollY === before ? still + 1 : 0;
          }
        }"""
    )


def sign(page, name):
    """Give the reviewer's name, without scrolling."""
    script = "(x, name) => Object.assign(x, {value: name}).dispatchEvent(new Event('change'))"
    page.locator("[data-part=reviewer]").evaluate(script, name)


def part(page, name):
    """Give the text of one of the explorer's parts, once that is drawn."""
    page.wait_for_selector("[data-part=left]:not(:empty)", state="attached")
    return page.locator(f"[data-part={name}]").text_content()


def press(page, *keys):
    for key in keys:
        page.keyboard.press(key)


def unpack(packed):
    values = np.frombuffer(base64.b64decode(packed["values"]), np.int8)
    return values.reshape(len(packed["scales"]), -1) * np.c_[packed["scales"]]


def go_to(page, row, name):
    press(page, "PageUp", "Home", *["ArrowDown"] * row)
    for _ in range(50):
        if part(page, "pair").endswith(f" → {name}"):
            return
        press(page, "ArrowRight")
    raise AssertionError(name)


def downloaded(page, action):
    """Give the name and the bytes of the file that an action saves."""
    page.evaluate(
        """() => { window.saved = new Promise((done) => {
          HTMLAnchorElement.prototype.click = async function () {
            delete HTMLAnchorElement.prototype.click;
            const reader = new FileReader();
            reader.onload = () => done([this.download, reader.result]);
            reader.readAsDataURL(await (await fetch(this.href)).blob());
          };
        }); }"""
    )
    action()
    name, address = page.evaluate("window.saved")
    return name, base64.b64decode(address.partition(",")[2])
