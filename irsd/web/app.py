"""The routes. Each command goes through a client of its own, as the command line's does."""

import asyncio
import math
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
from starlette.exceptions import HTTPException

from drivers import packing
from irsd import beams
from irsd.client import Client
from irsd.config import Config
from irsd.errors import BadInput
from irsd.model.layout import Bearing, checked_bearing
from irsd.model.pattern import Pattern
from irsd.web.bodies import AimBody, DemandBody, MeasureBody, PatternBody, SoundBody, TaskBody
from irsd.web.feed import STATUS_EVERY_S, Feed
from irsd.web.guard import refusal
from irsd.wire.client import Refused, Unfinished
from irsd.wire.header import Json

COMMAND_S = 15.0  # longer than the longest solve
SEND_EVERY_S = 0.05
MAX_LISTENERS = 64
AZIMUTHS_DEG, ELEVATIONS_DEG = np.arange(-80, 81, 2), np.arange(50, -51, -2)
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
    """`config` is a text if it cannot give a beam, and says why. `source` lights the surface."""

    connect: Callable[[float], Client]
    feed: Feed
    config: Config | str
    saved: Path | None
    source: Bearing

    @property
    def geometry(self) -> Config:
        if isinstance(self.config, str):
            raise BadInput(self.config)
        return self.config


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

        async def stream() -> AsyncIterator[bytes]:
            with site.feed.listening(brief) as listener:
                while not site.feed.is_closed:
                    if data := listener.take():
                        yield data
                    await asyncio.sleep(SEND_EVERY_S)

        if len(site.feed.listeners) >= MAX_LISTENERS:
            return refusal(429, f"{MAX_LISTENERS} are listening already, which is the limit")
        return StreamingResponse(stream(), media_type="text/event-stream")

    @app.get("/api/patterns")
    def patterns() -> Json:
        """The names of the saved patterns, in their order."""
        if site.saved is None or not site.saved.exists():
            return {"names": []}
        with site.connect(COMMAND_S) as client:
            return {"names": [name for _, name in client.read_named(site.saved)]}

    @lru_cache(maxsize=1)
    def states_at(tick: int) -> bytes:
        return bytes(status()["states"])

    @lru_cache(maxsize=4)
    def beam_of(states: bytes, source: Bearing) -> bytes:
        own = np.frombuffer(states, np.uint8)
        gains = beams.beam_db(own, site.geometry, source, AZIMUTHS_DEG, ELEVATIONS_DEG[:, None])
        angles = {"azimuth_deg": AZIMUTHS_DEG.tolist(), "elevation_deg": ELEVATIONS_DEG.tolist()}
        place = source if math.isfinite(source.distance_m) else source[:2]
        about = {"from": place, "digits": packing.to_digits(states), **angles}
        return to_json(about | {"gain_db": gains.round(1).tolist()})

    @app.get("/api/beam")
    def beam(source: Annotated[str | None, Query(alias="from")] = None) -> Response:
        """The predicted far-field gain [elevation, azimuth] of the pattern with those `digits`."""
        bearing = site.source if source is None else checked_bearing("from", source)
        if (stored := site.geometry.stored) is not None and not stored.has_states:
            raise BadInput("only the beams' names are known, not where they point")
        states = states_at(int(time.monotonic() / STATUS_EVERY_S))  # one for all pages
        return Response(beam_of(states, bearing), media_type="application/json")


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
                raise BadInput("give one of states, hex and pick")
            return applied(client, pattern)

    @app.post("/api/aim")
    def aim(body: AimBody) -> Any:
        """Apply and hold the pattern that joins two places. The status gains `gain_db`."""
        ends = checked_bearing("from", body.source), checked_bearing("to", body.target)
        aimed = beams.aim(site.geometry, *ends)
        with site.connect(COMMAND_S) as client:
            return applied(client, aimed.states, gain_db=aimed.gain_db)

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
    def measure(body: MeasureBody | None = None) -> Json:
        """Read `power_dbm` now, or under a pattern that is then taken off again."""
        with site.connect(COMMAND_S) as client:
            pattern, repeats = (
                (body.pattern(client, site.saved), body.repeats) if body else (None, 1)
            )
            measured = client.measure(pattern, repeats).tolist()
        return {"power_dbm": [None if math.isnan(v) else v for v in measured], "repeats": repeats}


def _explain(_: Request, error: Exception) -> Response:
    if isinstance(error, HTTPException):
        return refusal(error.status_code, str(error.detail))
    if isinstance(error, RequestValidationError):
        first = error.errors()[0]
        place = next((str(part)[:40] for part in first["loc"][1:2] if isinstance(part, str)), "")
        return refusal(422, f"{place or 'the body'}: {first['msg']}")
    if isinstance(error, Unfinished | OSError):
        return refusal(503, str(error))
    return refusal(409 if isinstance(error, Refused) else 400, str(error))
