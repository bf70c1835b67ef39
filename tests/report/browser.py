"""Open a report in Chromium."""

import shutil
from contextlib import contextmanager


@contextmanager
def opened(report, folder):
    """Give the page, and require that it raises no error and asks for nothing outside itself."""
    from playwright.sync_api import sync_playwright

    found = list(filter(None, map(shutil.which, ["chromium", "chromium-browser", "google-chrome"])))
    assert found, "This test needs Chromium on the PATH."
    report.save(folder / "report.html", open_browser=False)
    problems, requests = [], []
    with sync_playwright() as playwright:
        flags = ["--disable-background-networking", "--disable-component-update"]
        page = playwright.chromium.launch(executable_path=found[0], args=flags).new_page()
        page.on(
            "console", lambda message: message.type == "error" and problems.append(message.text)
        )
        page.on("pageerror", lambda error: problems.append(error))
        page.on("request", lambda request: requests.append(request.url))
        page.goto((folder / "report.html").as_uri())
        page.evaluate("new Promise(done => setTimeout(() => requestAnimationFrame(done), 100))")
        yield page
    assert not problems
    assert all(url.startswith(("file:", "data:")) for url in requests)
