"""Open a report in Chromium."""

import shutil
from contextlib import contextmanager


@contextmanager
def opened(report, folder=None):
    """Give a report's or a file's page, which must raise no error and ask for nothing outside."""
    from playwright.sync_api import sync_playwright

    found = list(filter(None, map(shutil.which, ["chromium", "chromium-browser", "google-chrome"])))
    assert found, "This test needs Chromium on the PATH."
    path = report if folder is None else folder / "report.html"
    if folder is not None:
        report.save(path, open_browser=False)
    problems, requests = [], []
    with sync_playwright() as playwright:
        flags = ["--disable-background-networking", "--disable-component-update"]
        page = playwright.chromium.launch(executable_path=found[0], args=flags).new_page()
        page.on(
            "console", lambda message: message.type == "error" and problems.append(message.text)
        )
        page.on("pageerror", lambda error: problems.append(error))
        page.on("request", lambda request: requests.append(request.url))
        page.goto(path.as_uri())
        page.evaluate("new Promise(done => setTimeout(() => requestAnimationFrame(done), 100))")
        yield page
    assert not problems
    assert all(url.startswith(("file:", "data:")) for url in requests)
