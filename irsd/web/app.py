"""The routes. Each command goes through a client of its own, as the command line's does."""

import asyncio
import math
import re
import threading
import time
from collections.abc import AsyncIterator, Callable
from dataclasses import dataclass
from functools import lru_cache
from importlib.metadata import version
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from fastapi import Body, FastAPI, Query, Request
from fastapi.exceptions import RequestValidationError
from fastapi.responses import Response, StreamingResponse
from pydantic_core import to_json
from starlette.concurrency import run_in_threadpool
from starlette.exceptions import HTTPException
from starlette.types import Receive, Scope, Send

from irsd import beams
from irsd.client import Client
from irsd.config import Config
from irsd.errors import BadInput
from irsd.model.layout import Bearing, checked_bearing
from irsd.model.pattern import Pattern
from irsd.web.bodies import (
    AimBody,
    DemandBody,
    MeasureBody,
    PatternBody,
    SoundBody,
    TaskBody,
    id_of,
)
from irsd.web.feed import STATUS_EVERY_S, Feed
from irsd.web.guard import refusal
from irsd.wire.connection import Refused, Unfinished
from irsd.wire.header import Json
from irsd_drivers import packing

COMMAND_S = 15.0  # longer than the longest solve
SEND_EVERY_S = 0.05
MAX_LISTENERS = 64
AZIMUTHS_DEG, ELEVATIONS_DEG = np.arange(-80, 81, 2), np.arange(50, -51, -2)
# The daemon's refusals are worded for a terminal.
AS_REQUESTS = (
    ("`irsd resume`", "POST /api/resume"),
    ("`irsd sound --under-hold`", 'give "under_hold": true'),
    ("`irsd sound`", "POST /api/sound"),
    (r"`irsd set --pick (\d+)`", r'"pick": \1'),
    ("--pick ", '"pick": '),
)
STATIC = Path(__file__).parent / "static"
# Windows' registry may call a script plain text, which a browser then refuses.
TYPES = {
    ".html": "text/html",
    ".js": "text/javascript",
    ".css": "text/css",
    ".svg": "image/svg+xml",
}


@dataclass(frozen=True)
class Site:
    """`config` gives the file as it is now, or why it cannot. `source` lights the surface."""

    connect: Callable[[float], Client]
    feed: Feed
    config: Callable[[], Config | str]
    saved: Path | None
    source: Bearing

    def geometry(self, status: Json) -> Config:
        if isinstance(config := self.config(), str):
            raise BadInput(config)
        if status.get("geometry_id", config.geometry_id) != config.geometry_id:
            raise BadInput(
                "the daemon runs with another carrier, panels or stored beams than the config of "
                "`irsd web` has: restart the daemon, or give both the same file"
            )
        return config


class _Events(StreamingResponse):
    """A listener is counted at the moment that it is let in."""

    def __init__(self, feed: Feed, is_brief: bool) -> None:
        super().__init__(self._stream(), media_type="text/event-stream")
        self._feed, self._is_brief = feed, is_brief

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if len(self._feed.listeners) >= MAX_LISTENERS:
            full = refusal(429, f"{MAX_LISTENERS} are listening already, which is the limit")
            return await full(scope, receive, send)
        with self._feed.listening(self._is_brief) as self._listener:
            return await super().__call__(scope, receive, send)

    async def _stream(self) -> AsyncIterator[bytes]:
        while not self._feed.is_closed:
            if data := self._listener.take():
                yield data
            await asyncio.sleep(SEND_EVERY_S)


def make_app(site: Site) -> FastAPI:
    app = FastAPI(
        title="irsd",
        version=version("irsd"),
        description="A refusal is a 4xx with a `reason`, and changes nothing.",
        docs_url=None,  # those pages would load scripts from the internet
        redoc_url=None,
    )
    _add_views(app, site)
    _add_commands(app, site)
    for kind in (BadInput, OSError, HTTPException, RequestValidationError):
        app.add_exception_handler(kind, _explain)
    return app


def _add_views(app: FastAPI, site: Site) -> None:
    files = {path.name: path for path in STATIC.iterdir() if path.suffix in TYPES}

    @app.get("/", include_in_schema=False)
    @app.get("/static/{name}", include_in_schema=False)
    async def page(name: str = "index.html") -> Response:
        if name not in files:
            raise HTTPException(404)
        return Response(files[name].read_bytes(), media_type=TYPES[files[name].suffix])

    @app.get("/api/status")
    def status() -> Json:
        """As `irsd status --json`."""
        with site.connect(COMMAND_S) as client:
            return client.status()

    @app.get("/api/events")
    async def events(brief: bool = False) -> Response:
        """Server-sent events: `decision`, `reading`, `task`, `status`, `withdrawn` and `gone`.

        With `brief`, decisions are thinned and have no pattern, and the recent past comes first.
        """
        return _Events(site.feed, brief)

    @app.get("/api/patterns")
    def patterns(ids: bool = False) -> Json:
        """The names of the saved patterns in their order, and if asked for, their `ids`."""
        named = []
        if site.saved is not None and site.saved.exists():
            with site.connect(COMMAND_S) as client:
                named = client.read_named(site.saved)
        names = {"names": [name for _, name in named]}
        return names | ({"ids": [id_of(*own) for own in named]} if ids else {})

    @lru_cache(maxsize=1)
    def status_at(tick: int) -> Json:
        return status()

    @lru_cache(maxsize=4)
    def beam_of(states: bytes, source: Bearing, geometry_id: str) -> bytes:
        own, config = np.frombuffer(states, np.uint8), site.geometry({"geometry_id": geometry_id})
        gains = beams.beam_db(own, config, source, AZIMUTHS_DEG, ELEVATIONS_DEG[:, None])
        angles = {"azimuth_deg": AZIMUTHS_DEG.tolist(), "elevation_deg": ELEVATIONS_DEG.tolist()}
        place = source if math.isfinite(source.distance_m) else source[:2]
        about = {"from": place, "digits": packing.to_digits(states), **angles}
        return to_json(about | {"gain_db": gains.round(1).tolist()})

    @app.get("/api/beam")
    def beam(source: Annotated[str | None, Query(alias="from")] = None) -> Response:
        """The predicted far-field gain [elevation, azimuth] of the pattern with those `digits`."""
        bearing = site.source if source is None else checked_bearing("from", source)
        now = status_at(int(time.monotonic() / STATUS_EVERY_S))  # one for all pages
        if (stored := (config := site.geometry(now)).stored) is not None and not stored.has_states:
            raise BadInput("only the beams' names are known, not where they point")
        states = bytes(now.get("serving") or now["states"])
        return Response(beam_of(states, bearing, config.geometry_id), media_type="application/json")


def _add_commands(app: FastAPI, site: Site) -> None:
    def applied(client: Client, pattern: Pattern, **more: object) -> Any:
        status: Json = client.set(pattern) | more
        if status["confirmed"]:
            return status
        names = ", ".join(panel["name"] for panel in status["panels"] if not panel["confirmed"])
        reason = f"the pattern is held, but {names} has not confirmed it. The daemon keeps trying"
        return refusal(504, reason, confirmed=False)

    @app.put("/api/pattern")
    def put_pattern(body: PatternBody) -> Any:
        """Apply a pattern and hold it. Answers with the status once the boards confirm, or 504."""
        with site.connect(COMMAND_S) as client:
            if (pattern := body.pattern(client, site.saved)) is None:
                raise BadInput("give one of states, hex, pick and id")
            return applied(client, pattern)

    @app.post("/api/aim")
    def aim(body: AimBody) -> Any:
        """Apply and hold the pattern that joins two places. The status gains `gain_db`.

        On a board that stores its beams, that is `short_db` under a free pattern's.
        """
        ends = checked_bearing("from", body.source), checked_bearing("to", body.target)
        with site.connect(COMMAND_S) as client:
            aimed = beams.aim(site.geometry(client.status()), *ends)
            return applied(client, aimed.states, gain_db=aimed.gain_db, short_db=aimed.short_db)

    @app.post("/api/hold")
    def hold() -> Json:
        """Keep the present pattern."""
        with site.connect(COMMAND_S) as client:
            return client.hold()

    @app.post("/api/resume")
    def resume() -> Json:
        """Let the daemon steer again."""
        with site.connect(COMMAND_S) as client:
            return client.resume()

    @app.put("/api/demand")
    def demand(body: Annotated[DemandBody | list[Json] | None, Body()] = None) -> Json:
        """Say who has work now, and answer with the decision. `null` withdraws the demand."""
        with site.connect(COMMAND_S) as client:
            return client.demand(body.devices if isinstance(body, DemandBody) else body)

    @app.post("/api/tasks")
    def task(body: TaskBody) -> Json:
        """Report a task's measured latency."""
        with site.connect(COMMAND_S) as client:
            return client.report_task(**body.model_dump())

    @app.post("/api/sound")
    def sound(body: SoundBody | None = None) -> Json:
        """Start a sounding round."""
        with site.connect(COMMAND_S) as client:
            return client.sound(**({} if body is None else body.model_dump()))

    @app.post("/api/measure")
    async def measure(request: Request, body: MeasureBody | None = None) -> Json:
        """Read `power_dbm` now, or under a pattern that is then taken off again."""
        asked, has_left = body or MeasureBody.model_validate({}), threading.Event()

        def read() -> list[float]:
            with site.connect(COMMAND_S) as client:
                pattern = asked.pattern(client, site.saved)
                return list(client.measure(pattern, asked.repeats, until=has_left.is_set))

        await request.body()
        leaving = asyncio.ensure_future(request.receive())  # after the body, only the end comes
        leaving.add_done_callback(lambda _: has_left.set())
        try:
            powers = [None if math.isnan(dbm) else dbm for dbm in await run_in_threadpool(read)]
        finally:
            leaving.cancel()
        return {"power_dbm": powers, "repeats": asked.repeats}


def _explain(_: Request, error: Exception) -> Response:
    if isinstance(error, HTTPException):
        return refusal(error.status_code, str(error.detail))
    if isinstance(error, RequestValidationError):
        first = error.errors()[0]
        place = next((str(part)[:40] for part in first["loc"][1:2] if isinstance(part, str)), "")
        return refusal(422, f"{place or 'the body'}: {first['msg']}")
    if isinstance(error, Unfinished | OSError):
        return refusal(503, str(error))
    reason = str(error)
    for spelled, in_a_request in AS_REQUESTS:
        reason = re.sub(spelled, in_a_request, reason)
    return refusal(409 if isinstance(error, Refused) else 400, reason)
