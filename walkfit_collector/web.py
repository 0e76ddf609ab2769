"""The dashboard's HTTP server. All its routes are read-only."""

import asyncio
import logging
import time
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from dataclasses import dataclass

from aiohttp import web
from aiohttp.http import HttpProcessingError
from aiohttp.typedefs import Handler, Middleware

from walkfit_collector import export, metrics, page, view
from walkfit_collector.access import Access
from walkfit_collector.batch_queue import BatchQueue
from walkfit_collector.records import Summary
from walkfit_collector.store import Store, UnknownRunError
from walkfit_core.errors import InputError
from walkfit_core.wire import addresses
from walkfit_core.wire.tls.security import Security

#: A live run's view is rebuilt so seldom that it takes at most this share of a processor.
_VIEW_SHARE = 0.08
_CACHED_VIEWS = 8

_log = logging.getLogger(__name__)
# The error for a malformed request quotes it, with any token that it holds.
_log.addFilter(lambda line: not (line.exc_info and isinstance(line.exc_info[1], HttpProcessingError)))


@asynccontextmanager
async def serving(
    store: Store, queue: BatchQueue, address: str, security: Security, access: Access
) -> AsyncIterator[str]:
    """Serve the page, its data and the metrics. Yields the address that was bound."""
    addresses.check_listenable(address, exposed=security.insecure or security.identity is not None)
    host, port = addresses.split(address)
    app = web.Application(middlewares=[_guard(access, local=addresses.is_loopback(host))])
    app.on_response_prepare.append(_add_headers)
    app.add_routes(_Routes(store, queue).table())
    runner = web.AppRunner(app, access_log=None, logger=_log, shutdown_timeout=0.5)
    await runner.setup()
    try:
        try:
            # "localhost" may name two addresses, which port 0 would bind to two different ports.
            await web.TCPSite(runner, "127.0.0.1" if host == "localhost" else host, port).start()
        except OSError as error:
            raise InputError(
                f"Cannot listen on {address} ({error.strerror}); choose another address."
            ) from None
        yield addresses.join(host, runner.addresses[0][1])
    finally:
        await runner.cleanup()


def _guard(access: Access, *, local: bool) -> Middleware:
    warned = False

    @web.middleware
    async def guard(request: web.Request, handler: Handler) -> web.StreamResponse:
        nonlocal warned
        if not access.answers_to(host := request.headers.get("Host", ""), local=local):
            if access.is_strict(local=local):
                raise web.HTTPForbidden(
                    text="This dashboard does not answer to that name; "
                    "use its IP address, or start the collector with --allow-host NAME.\n"
                )
            if not warned:
                warned = True
                _log.warning(
                    "The dashboard answers to any name, such as %.100r, so a web site could read it through "
                    "a visitor's browser; list its own names with --allow-host.",
                    host,
                )
        if request.path != "/healthz" and not access.admits(request.headers.get("Authorization", "")):
            raise web.HTTPUnauthorized(
                text="This dashboard needs its token, as a bearer token or as the password for any user.\n",
                headers={"WWW-Authenticate": 'Basic realm="walkfit"'},
            )
        return await handler(request)

    return guard


async def _add_headers(request: web.Request, response: web.StreamResponse) -> None:
    response.headers["Content-Security-Policy"] = f"{page.policy(live=True)}; frame-ancestors 'none'"
    response.headers["X-Content-Type-Options"] = "nosniff"
    response.headers["Cross-Origin-Resource-Policy"] = "same-origin"
    response.headers["Referrer-Policy"] = "no-referrer"
    response.headers["Cache-Control"] = "no-store"


@dataclass(frozen=True)
class _CachedView:
    text: str
    summary: Summary
    fresh_until: float


class _Routes:
    def __init__(self, store: Store, queue: BatchQueue) -> None:
        self._store = store
        self._queue = queue
        self._reading = asyncio.Lock()
        self._views: dict[str, _CachedView] = {}

    def table(self) -> list[web.RouteDef]:
        return [
            web.get("/", self._page),
            web.get("/api/runs", self._runs),
            web.get("/api/runs/{id:.+}", self._run),
            web.get("/api/launches/{id:.+}", self._launch),
            web.get("/api/agents", self._agents),
            web.get("/runs/{id:.+}.csv", self._csv),
            web.get("/runs/{id:.+}.json", self._json),
            web.get("/metrics", self._metrics),
            web.get("/healthz", self._health),
        ]

    async def _page(self, request: web.Request) -> web.Response:
        return web.Response(text=page.render(), content_type="text/html")

    async def _runs(self, request: web.Request) -> web.Response:
        return await self._read(lambda: view.dumps([view.summary(run) for run in self._store.runs()]))

    async def _run(self, request: web.Request) -> web.Response:
        return await self._read(lambda: self._view(request.match_info["id"]))

    async def _launch(self, request: web.Request) -> web.Response:
        return await self._read(lambda: view.dumps(view.launch(self._store.launch(request.match_info["id"]))))

    async def _agents(self, request: web.Request) -> web.Response:
        return await self._read(
            lambda: view.dumps(view.fleet(self._store.fleet(request.query.get("launch"))))
        )

    async def _csv(self, request: web.Request) -> web.Response:
        run = request.match_info["id"]
        return await self._read(lambda: export.as_csv(self._store.recording(run)), "text/csv; charset=utf-8")

    async def _json(self, request: web.Request) -> web.Response:
        return await self._read(lambda: export.as_json(self._store.recording(request.match_info["id"])))

    async def _metrics(self, request: web.Request) -> web.Response:
        return await self._read(lambda: metrics.render(self._store).decode(), metrics.CONTENT_TYPE)

    async def _health(self, request: web.Request) -> web.Response:
        if self._queue.failure is not None:
            raise web.HTTPServiceUnavailable(
                text=f"The database cannot be written ({self._queue.failure}).\n"
            )
        return web.Response(text="ok\n")

    async def _read(self, build: Callable[[], str], content_type: str = "application/json") -> web.Response:
        """Answer from a thread, one request at a time, so that readers cannot crowd out the writer."""
        await self._queue.flush()
        async with self._reading:
            try:
                text = await asyncio.to_thread(build)
            except UnknownRunError:
                raise web.HTTPNotFound(text="There is no such run; /api/runs lists them.\n") from None
        return web.Response(body=text.encode(), headers={"Content-Type": content_type})

    def _view(self, run: str) -> str:
        summary = self._store.summary(run)
        cached = self._views.pop(run, None)
        if summary.status == "running":
            fresh = cached is not None and time.monotonic() < cached.fresh_until
        else:
            fresh = cached is not None and cached.summary == summary
        if cached is None or not fresh:
            before = time.thread_time()
            text = view.dumps(view.build(self._store.recording(run)))
            rest = (time.thread_time() - before) / _VIEW_SHARE
            cached = _CachedView(text, summary, time.monotonic() + rest)
        self._views[run] = cached
        if len(self._views) > _CACHED_VIEWS:
            del self._views[next(iter(self._views))]
        return cached.text
