"""Decides who may ask, and how much, before any route sees the request."""

import asyncio
import contextlib
import hmac
from collections.abc import Sequence
from urllib.parse import urlsplit

from starlette.datastructures import Headers, MutableHeaders
from starlette.responses import JSONResponse
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from irsd.wire.addresses import is_loopback

# The longest body that a request may have.
MAX_BODY_BYTES = 2**20
# Every response has these headers.
SAFETY_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; frame-ancestors 'none'; base-uri 'none'",
    "Cross-Origin-Resource-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "no-referrer",
    "Cache-Control": "no-cache",
}


def refusal(status: int, reason: str, **more: object) -> JSONResponse:
    """Return the response that refuses a request: an HTTP status, and JSON with the `reason`."""
    headers = {"WWW-Authenticate": "Bearer"} if status == 401 else None
    reason = reason.encode(errors="replace").decode()  # it may quote a lone surrogate
    return JSONResponse({"reason": reason, **more}, status, headers)


class Guard:
    """ASGI middleware that checks a request's host, origin, token and body.

    `is_local` says that the server listens on loopback. `proxies` are the names under which a
    reverse proxy may offer it.
    """

    def __init__(
        self, app: ASGIApp, token: str | None, is_local: bool, proxies: Sequence[str] = ()
    ) -> None:
        self._app = app
        self._token = token
        self._is_local = is_local
        self._proxies = {_hostname(proxy.lower().rpartition("://")[2]) for proxy in proxies} - {""}

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        headers = Headers(scope=scope)
        refused = self._check_sender(scope["path"], headers)
        body = b""
        has_more = True
        while refused is None and has_more:
            message = await receive()
            if message["type"] != "http.request":
                return  # a request that was broken off must change nothing
            body += message["body"]
            has_more = message.get("more_body", False)
            refused = _check_body(headers, len(body))
        unread: list[Message] = [{"type": "http.request", "body": body}]

        async def receive_body_again() -> Message:
            if unread:
                return unread.pop()
            return await receive()

        async def send_with_safety_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                MutableHeaders(scope=message).update(SAFETY_HEADERS)
            await send(message)

        respond = self._app if refused is None else refused
        with contextlib.suppress(asyncio.CancelledError):  # the server is stopping
            await respond(scope, receive_body_again, send_with_safety_headers)

    def _check_sender(self, path: str, headers: Headers) -> JSONResponse | None:
        """Return the refusal of a request that its sender may not make, or else None."""
        host = headers.get("host", "").lower()
        # Any site may link to the page's own files, with no token: they hold nothing of the bench.
        is_page = path == "/" or path.startswith("/static/")
        if not self._is_allowed_host(host):
            return refusal(
                403,
                "this server is on loopback: ask for localhost or 127.0.0.1. "
                "A proxy's name needs `irsd web --host`",
            )
        is_cross_site = headers.get("sec-fetch-site", "none") not in ("none", "same-origin")
        if not self._is_own_origin(host, headers) or (is_cross_site and not is_page):
            return refusal(403, "another site's page may not use this server")
        if not is_page and not self._is_authorized(headers):
            return refusal(401, "give the token, as Authorization: Bearer TOKEN")
        return None

    def _is_allowed_host(self, host: str) -> bool:
        """Guard against DNS rebinding, in which another site's name comes to mean this machine."""
        if not self._is_local:
            return True
        name = _hostname(host)
        return is_loopback(name) or name in self._proxies

    def _is_own_origin(self, host: str, headers: Headers) -> bool:
        origin = headers.get("origin", f"http://{host}").lower().partition("://")[2]
        return origin == host or _hostname(origin) in self._proxies  # a proxy may rewrite the host

    def _is_authorized(self, headers: Headers) -> bool:
        if not self._token:
            return True
        scheme, _, token = headers.get("authorization", "").partition(" ")
        is_right = hmac.compare_digest(token.strip().encode(), self._token.encode())
        return is_right and scheme.lower() == "bearer"


def _hostname(host: str) -> str:
    """Return the name in HOST or HOST:PORT, or an empty text if it is malformed."""
    if "@" in host:
        return ""
    try:
        return urlsplit(f"//{host}").hostname or ""
    except ValueError:
        return ""


def _check_body(headers: Headers, size: int) -> JSONResponse | None:
    """Return the refusal of a body that is too long or no JSON, or else None."""
    if size > MAX_BODY_BYTES:
        return refusal(413, f"the body is past the limit of {MAX_BODY_BYTES} bytes")
    media_type = headers.get("content-type", "").partition(";")[0].strip().lower()
    if size > 0 and media_type != "application/json":
        return refusal(415, "the body must be JSON, sent as Content-Type: application/json")
    return None
