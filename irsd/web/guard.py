"""Who may ask, and how much. All of it is settled before a route sees the request."""

import asyncio
import contextlib
import hmac
from collections.abc import Sequence
from urllib.parse import urlsplit

from starlette.datastructures import Headers, MutableHeaders
from starlette.responses import JSONResponse
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from irsd.wire.addresses import is_loopback

MAX_BODY_BYTES = 2**20
SAFETY = {
    "Content-Security-Policy": "default-src 'self'; frame-ancestors 'none'; base-uri 'none'",
    "Cross-Origin-Resource-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "no-referrer",
    "Cache-Control": "no-cache",
}


def refusal(status: int, reason: str, **more: object) -> JSONResponse:
    headers = {"WWW-Authenticate": "Bearer"} if status == 401 else None
    return JSONResponse(
        {"reason": reason.encode(errors="replace").decode(), **more}, status, headers
    )


class Guard:
    """The page's own files need no token, since they hold nothing of the bench."""

    def __init__(
        self, app: ASGIApp, token: str | None, is_local: bool, proxies: Sequence[str] = ()
    ) -> None:
        self._proxies = {_name_in(name.lower().rpartition("://")[2]) for name in proxies} - {""}
        self._app, self._token, self._is_local = app, token, is_local

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def send_safely(message: Message) -> None:
            if message["type"] == "http.response.start":
                MutableHeaders(scope=message).update(SAFETY)
            await send(message)

        headers = Headers(scope=scope)
        refused, body, has_more = self._refusal(scope["path"], headers), b"", True
        while refused is None and has_more:
            message = await receive()
            if message["type"] != "http.request":
                return  # a request that was broken off must change nothing
            body, has_more = body + message["body"], message.get("more_body", False)
            refused = _unfit(headers, len(body))
        waiting: list[Message] = [{"type": "http.request", "body": body}]

        async def replay() -> Message:
            return waiting.pop() if waiting else await receive()

        with contextlib.suppress(asyncio.CancelledError):  # the server is stopping
            await (refused or self._app)(scope, replay, send_safely)

    def _refusal(self, path: str, headers: Headers) -> JSONResponse | None:
        host, is_page = headers.get("host", "").lower(), path == "/" or path.startswith("/static/")
        # Another site's name may have been made to mean this machine.
        if self._is_local and not (is_loopback(name := _name_in(host)) or name in self._proxies):
            return refusal(
                403,
                "this server is on loopback: ask for localhost or 127.0.0.1. "
                "A proxy's name needs `irsd web --host`",
            )
        origin = headers.get("origin", f"http://{host}").lower().partition("://")[2]
        is_own = origin == host or _name_in(origin) in self._proxies  # which may rewrite the host
        if not is_own or not (
            is_page or headers.get("sec-fetch-site", "none") in ("none", "same-origin")
        ):
            return refusal(403, "another site's page may not use this server")
        scheme, _, given = headers.get("authorization", "").partition(" ")
        is_right = hmac.compare_digest(given.strip().encode(), (self._token or "").encode())
        if self._token and not is_page and not (is_right and scheme.lower() == "bearer"):
            return refusal(401, "give the token, as Authorization: Bearer TOKEN")
        return None


def _name_in(host: str) -> str:
    try:
        return "" if "@" in host else urlsplit(f"//{host}").hostname or ""
    except ValueError:
        return ""


def _unfit(headers: Headers, size: int) -> JSONResponse | None:
    if size > MAX_BODY_BYTES:
        return refusal(413, f"the body is past the limit of {MAX_BODY_BYTES} bytes")
    if (
        size
        and headers.get("content-type", "").partition(";")[0].strip().lower() != "application/json"
    ):
        return refusal(415, "the body must be JSON, sent as Content-Type: application/json")
    return None
