import asyncio
import os
import shutil
import threading
from contextlib import AsyncExitStack, ExitStack

import pytest

from walkfit_collector.service import running
from walkfit_collector.store import Store
from walkfit_core.wire.tls.security import Security


class Clock:
    now = 1_800_000_000.0

    def __call__(self):
        return self.now


@pytest.fixture
def clock():
    return Clock()


@pytest.fixture
def store(clock):
    with Store(None, clock=clock) as store:
        yield store


@pytest.fixture
def serve(store):
    """Starts a collector on `store`, on an event loop in another thread, and returns its endpoints."""
    loop = asyncio.new_event_loop()
    thread = threading.Thread(target=loop.run_forever)
    thread.start()
    stack = AsyncExitStack()

    def wait(coroutine):
        return asyncio.run_coroutine_threadsafe(coroutine, loop).result(30)

    def serve(http="127.0.0.1:0", security=None, access=None):
        service = running(
            store, listen="127.0.0.1:0", http=http, security=security or Security(), access=access
        )
        return wait(stack.enter_async_context(service))

    serve.stop = lambda: wait(stack.aclose())
    yield serve
    serve.stop()
    loop.call_soon_threadsafe(loop.stop)
    thread.join()
    loop.close()


# Playwright keeps an event loop running in this thread, so it must end before other modules' tests begin.
@pytest.fixture(scope="module")
def browser():
    chromium = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if chromium is None:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("Chromium is not installed")
    from playwright.sync_api import expect, sync_playwright

    expect.set_options(timeout=30_000)
    with sync_playwright() as playwright, ExitStack() as stack:
        browser = playwright.chromium.launch(executable_path=chromium)
        stack.callback(browser.close)
        yield browser


@pytest.fixture
def page(browser, serve):
    """A tab, which fails its test if anything is left in `page.errors`: the console's errors and warnings.

    It depends on `serve` so that it closes first, and never polls a collector that has stopped.
    """
    page = browser.new_page()
    page.errors = []
    page.on("pageerror", lambda error: page.errors.append(str(error)))
    page.on("console", lambda line: line.type in ("error", "warning") and page.errors.append(line.text))
    yield page
    page.close()
    assert page.errors == []
