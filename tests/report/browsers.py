"""Chromium, reaching nothing but files and loopback."""

import shutil
from contextlib import contextmanager

import pytest

BROWSER = (
    shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
)
needs_a_browser = pytest.mark.skipif(not BROWSER, reason="needs Chromium")


@contextmanager
def browser_page():
    from playwright.sync_api import sync_playwright

    def route(request):
        is_local = request.request.url.startswith(("file:", "blob:", "http://127.0.0.1:"))
        request.continue_() if is_local else request.abort()

    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=BROWSER)
        context = browser.new_context(viewport={"width": 1280, "height": 800})
        context.set_default_timeout(120_000)
        context.route("**/*", route)
        yield context.new_page()
