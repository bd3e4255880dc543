"""The routes of the page and its API.

Each command goes through a client of its own, as the command line's does. A route's docstring is
its description in /openapi.json. `response_model=Json` passes a message on as the daemon sent it:
FastAPI would otherwise rebuild it from the route's return type.
"""

import asyncio
import math
import re
import threading
import time
from collections.abc import AsyncIterator, Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from importlib.metadata import version
from pathlib import Path
from typing import Annotated, Any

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
from irsd.model.values import Ints
from irsd.web import sky
from irsd.web.bodies import (
    AimBody,
    DemandBody,
    MeasureBody,
    PatternBody,
    SoundBody,
    TaskBody,
    id_of,
)
from irsd.web.feed import Feed
from irsd.web.guard import refusal
from irsd.wire.connection import Refused, Unfinished
from irsd.wire.header import Json
from irsd.wire.messages import DecisionMessage, Status, TaskMessage, Waiting, served_ids
from irsd_drivers import packing

# How long the daemon may take to answer a command. It is longer than the longest solve.
COMMAND_S = 15.0
# A stream sends the events that have gathered this often.
SEND_EVERY_S = 0.05
# All pages share one look at the pattern in this time.
BEAM_EVERY_S = 0.1
# And one at the devices' directions in this.
DIRECTIONS_EVERY_S = 0.5
# The most streams of events that may be open at once.
MAX_LISTENERS = 64
# The advice in a refusal is worded for a terminal. These substitutions word it for the API.
ADVICE_AS_REQUESTS = (
    ("`irsd resume`", "POST /api/resume"),
    ("`irsd sound --under-hold`", 'give "under_hold": true'),
    ("`irsd sound`", "POST /api/sound"),
    (r"`irsd set --pick (\d+)`", r'"pick": \1'),
    ("--pick ", '"pick": '),
)
STATIC = Path(__file__).parent / "static"
# Windows' registry may call a script plain text, which a browser then refuses.
MEDIA_TYPES = {
    ".html": "text/html",
    ".js": "text/javascript",
    ".css": "text/css",
    ".svg": "image/svg+xml",
}


@dataclass(frozen=True)
class Site:
    """What the routes work with."""

    connect: Callable[[float], Client]  # takes a timeout in seconds
    feed: Feed
    config: Callable[[], Config | str]  # gives the file as it is now, or why it cannot
    saved: Path | None  # the file of patterns that the page offers
    source: Bearing  # from where the surface is lit, unless a request says

    def saved_patterns(self, client: Client) -> Sequence[tuple[Ints, str]]:
        """Return the saved patterns, each with its name. There are none until the file exists."""
        if self.saved is None or not self.saved.exists():
            return []
        return client.read_named(self.saved)

    def config_with(self, geometry_id: str) -> Config:
        """Return the config if it has the daemon's geometry, or raise BadInput."""
        config = self.config()
        if isinstance(config, str):
            raise BadInput(config)
        if config.geometry_id != geometry_id:
            raise BadInput(
                "the daemon runs with another carrier, panels or stored beams than the config of "
                "`irsd web` has: restart the daemon, or give both the same file"
            )
        return config


class _Events(StreamingResponse):
    """A stream of server-sent events.

    The limit is checked in the same step that adds the listener, so no two take the last place.
    """

    def __init__(self, feed: Feed, is_brief: bool) -> None:
        super().__init__(self._stream(), media_type="text/event-stream")
        self._feed = feed
        self._is_brief = is_brief

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if len(self._feed.listeners) >= MAX_LISTENERS:
            too_many = refusal(429, f"{MAX_LISTENERS} are listening already, which is the limit")
            await too_many(scope, receive, send)
            return
        with self._feed.listening(self._is_brief) as listener:
            self._listener = listener
            await super().__call__(scope, receive, send)

    async def _stream(self) -> AsyncIterator[bytes]:
        while not self._feed.is_closed:
            if data := self._listener.take():
                yield data
            await asyncio.sleep(SEND_EVERY_S)


def make_app(site: Site) -> FastAPI:
    """Return the application with all its routes. It still needs a `Guard` around it."""
    app = FastAPI(
        title="irsd",
        version=version("irsd"),
        description="A refusal is a 4xx with a `reason`, and changes nothing.",
        docs_url=None,  # those pages would load scripts from the internet
        redoc_url=None,
    )
    _add_page(app)
    _add_views(app, site)
    _add_beam(app, site)
    _add_commands(app, site)
    for kind in (BadInput, OSError, HTTPException, RequestValidationError):
        app.add_exception_handler(kind, _as_refusal)
    return app


def _add_page(app: FastAPI) -> None:
    files = {path.name: path for path in STATIC.iterdir() if path.suffix in MEDIA_TYPES}

    @app.get("/", include_in_schema=False)
    @app.get("/static/{name}", include_in_schema=False)
    async def page(name: str = "index.html") -> Response:
        if name not in files:
            raise HTTPException(404)
        path = files[name]
        return Response(path.read_bytes(), media_type=MEDIA_TYPES[path.suffix])


def _add_views(app: FastAPI, site: Site) -> None:
    @app.get("/api/status", response_model=Json)
    def status() -> Status:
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
        with site.connect(COMMAND_S) as client:
            saved = site.saved_patterns(client)
        answer = {"names": [name for _, name in saved]}
        if ids:
            answer["ids"] = [id_of(states, name) for states, name in saved]
        return answer

    @app.get("/api/patterns/on")
    def pattern_that_is_on() -> Json:
        """The `name` of the saved pattern that is on, or null, and that pattern's `digits`."""
        with site.connect(COMMAND_S) as client:
            status = client.status()
            saved = site.saved_patterns(client)
        states = status["serving"] or status["states"]
        names = (
            name or f"pattern {number}"
            for number, (saved_states, name) in enumerate(saved, 1)
            if saved_states.tolist() == states
        )
        return {"name": next(names, None), "digits": packing.to_digits(bytes(states))}


def _add_beam(app: FastAPI, site: Site) -> None:
    """Add the picture of the beam. Every open page asks for it, so they share the work."""

    @lru_cache(maxsize=1)
    def status_during(period: int) -> Status:
        with site.connect(COMMAND_S) as client:
            return client.status()

    @lru_cache(maxsize=16)  # the patterns of several devices' turns
    def beam_json(
        states: bytes, source: Bearing, geometry_id: str, served: tuple[str, ...]
    ) -> bytes:
        config = site.config_with(geometry_id)
        return to_json(sky.beam(states, source, config) | {"served": served})

    @lru_cache(maxsize=4)
    def directions_during(period: int, source: Bearing, geometry_id: str) -> Json:
        config = site.config_with(geometry_id)
        config.check_geometry("a direction needs")
        with site.connect(COMMAND_S) as client:
            cascades = client.cascades()
        return {device: sky.direction(gains, source, config) for device, gains in cascades.items()}

    def bearing_of(source: str | None) -> Bearing:
        return site.source if source is None else checked_bearing("from", source)

    @app.get("/api/beam")
    def beam(source: Annotated[str | None, Query(alias="from")] = None) -> Response:
        """The predicted far-field gain [elevation, azimuth] of the pattern with those `digits`.

        `served` lists the devices that this pattern was chosen for.
        """
        bearing = bearing_of(source)
        status = status_during(int(time.monotonic() / BEAM_EVERY_S))
        config = site.config_with(status["geometry_id"])
        if config.stored is not None and not config.stored.has_states:
            raise BadInput("only the beams' names are known, not where they point")
        states = bytes(status["serving"] or status["states"])
        decision = status["decision"] if status["decision_is_current"] else None
        served = tuple(served_ids(decision))
        body = beam_json(states, bearing, config.geometry_id, served)
        return Response(body, media_type="application/json")

    @app.get("/api/directions")
    def directions(source: Annotated[str | None, Query(alias="from")] = None) -> Json:
        """Each device's azimuth and elevation by the daemon's channel, or null, by its id."""
        status = status_during(int(time.monotonic() / BEAM_EVERY_S))
        period = int(time.monotonic() / DIRECTIONS_EVERY_S)
        return {"devices": directions_during(period, bearing_of(source), status["geometry_id"])}


def _apply(client: Client, pattern: Pattern, **more: object) -> Mapping[str, object] | Response:
    """Set a pattern. Return the status with `more` keys, or a 504 if a board has not confirmed."""
    status = client.set(pattern)
    if status["confirmed"]:
        return {**status, **more}
    names = ", ".join(panel["name"] for panel in status["panels"] if not panel["confirmed"])
    reason = f"the pattern is held, but {names} has not confirmed it. The daemon keeps trying"
    return refusal(504, reason, confirmed=False)


def _add_commands(app: FastAPI, site: Site) -> None:
    @app.put("/api/pattern", response_model=Any)
    def put_pattern(body: PatternBody) -> Mapping[str, object] | Response:
        """Apply a pattern and hold it. Answers with the status once the boards confirm, or 504."""
        with site.connect(COMMAND_S) as client:
            pattern = body.pattern(client, site.saved)
            if pattern is None:
                raise BadInput("give one of states, hex, pick and id")
            return _apply(client, pattern)

    @app.post("/api/aim", response_model=Any)
    def aim(body: AimBody) -> Mapping[str, object] | Response:
        """Apply and hold the pattern that joins two places. The status gains `gain_db`.

        On a board that stores its beams, that is `short_db` under a free pattern's.
        """
        source = checked_bearing("from", body.source)
        target = checked_bearing("to", body.target)
        with site.connect(COMMAND_S) as client:
            config = site.config_with(client.status()["geometry_id"])
            aimed = beams.aim(config, source, target)
            return _apply(client, aimed.states, gain_db=aimed.gain_db, short_db=aimed.short_db)

    @app.post("/api/hold", response_model=Json)
    def hold() -> Status:
        """Keep the present pattern."""
        with site.connect(COMMAND_S) as client:
            return client.hold()

    @app.post("/api/resume", response_model=Json)
    def resume() -> Status:
        """Let the daemon steer again."""
        with site.connect(COMMAND_S) as client:
            return client.resume()

    @app.put("/api/demand", response_model=Json)
    def demand(
        body: Annotated[DemandBody | list[Json] | None, Body()] = None,
    ) -> DecisionMessage | Waiting:
        """Say who has work now, and answer with the decision. `null` withdraws the demand."""
        with site.connect(COMMAND_S) as client:
            return client.demand(body.devices if isinstance(body, DemandBody) else body)

    @app.post("/api/tasks", response_model=Json)
    def task(body: TaskBody) -> TaskMessage:
        """Report a task's measured latency."""
        with site.connect(COMMAND_S) as client:
            return client.report_task(**body.model_dump())

    @app.post("/api/sound", response_model=Json)
    def sound(body: SoundBody | None = None) -> Mapping[str, object]:
        """Start a sounding round."""
        asked = body or SoundBody.model_validate({})
        with site.connect(COMMAND_S) as client:
            return client.sound(fresh=asked.fresh, wait=asked.wait, under_hold=asked.under_hold)

    @app.post("/api/measure")
    async def measure(request: Request, body: MeasureBody | None = None) -> Json:
        """Read `power_dbm` now, or under a pattern that is then taken off again."""
        asked = body or MeasureBody.model_validate({})
        has_left = threading.Event()  # the requester has hung up, which ends the measurement

        def read() -> list[float]:
            with site.connect(COMMAND_S) as client:
                pattern = asked.pattern(client, site.saved)
                return list(client.measure(pattern, asked.repeats, until=has_left.is_set))

        await request.body()
        leaving = asyncio.ensure_future(request.receive())  # after the body, only the end comes
        leaving.add_done_callback(lambda _: has_left.set())
        try:
            powers_dbm = await run_in_threadpool(read)
        finally:
            leaving.cancel()
        return {
            "power_dbm": [None if math.isnan(dbm) else dbm for dbm in powers_dbm],
            "repeats": asked.repeats,
        }


def _as_refusal(_: Request, error: Exception) -> Response:
    """Return the response for an error in a route. The error's type decides the HTTP status."""
    if isinstance(error, HTTPException):
        return refusal(error.status_code, str(error.detail))
    if isinstance(error, RequestValidationError):
        first = error.errors()[0]
        return refusal(422, f"{_key_at(first['loc'])}: {first['msg']}")
    if isinstance(error, Unfinished | OSError):
        return refusal(503, str(error))
    reason = str(error)
    for in_a_terminal, in_a_request in ADVICE_AS_REQUESTS:
        reason = re.sub(in_a_terminal, in_a_request, reason)
    return refusal(409 if isinstance(error, Refused) else 400, reason)


def _key_at(location: Sequence[int | str]) -> str:
    """Name the key that failed validation, given a location such as ("body", "states", 3)."""
    key = location[1] if len(location) > 1 else None
    if isinstance(key, str) and key:
        return key[:40]
    return "the body"
