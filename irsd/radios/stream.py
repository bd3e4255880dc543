"""The `stream` radio: an instrument that reports by itself, or that answers a line.

    source (sources.py, file_source.py) --bytes--> framing.py --reports--> picker.py --> a level

reporting.py and answering.py decide which report counts. This file puts a radio together.
"""

import socket
from pathlib import Path
from typing import NamedTuple, TypeAlias

from irsd.config.radios import StreamRadio
from irsd.radios.answering import Answering
from irsd.radios.file_source import File
from irsd.radios.framing import Documents, Framed, Lines, Report
from irsd.radios.listening import Listener, ListeningInstrument, Source
from irsd.radios.reporting import Reporting
from irsd.radios.roster import Attachment
from irsd.radios.sources import Chunk, SerialPort, Socket, WebSocket
from irsd_drivers import Line


class _SharedSource(NamedTuple):
    """One base station's reports, and the devices that are read from them."""

    listener: Listener[Report]
    attachments: list[Attachment]


# By the source's name, the bracket that opens its JSON, and its prompt.
SharedSources: TypeAlias = dict[tuple[str, str | None, str | None], _SharedSource]


def stream_radio(config: StreamRadio, shared: SharedSources) -> ListeningInstrument[Report]:
    """Return the instrument for a config. It uses a source in `shared`, or adds one."""
    opening = None
    if config.field is not None:
        opening = "[" if config.field.startswith("[") else "{"
    key = (config.source, opening, config.prompt)
    if key not in shared:
        framer = Lines(config.prompt) if opening is None else Documents(opening)
        reports = Framed(_make_source(config), framer, config.send)
        shared[key] = _SharedSource(Listener(reports), [])

    listener, attachments = shared[key]
    if config.is_passive:
        return Reporting(config, listener, attachments)
    return Answering(config, listener)


def _make_source(config: StreamRadio) -> Source[Chunk]:
    address = config.source.partition("://")[2]
    match config.scheme:
        case "udp":
            has_nothing_to_send = not (config.send or config.ask)
            return Socket(address, socket.SOCK_DGRAM, config.timeout_s, listens=has_nothing_to_send)
        case "tcp":
            return Socket(address, socket.SOCK_STREAM, config.timeout_s)
        case "ws":
            return WebSocket(config.source, config.timeout_s)
        case "file":
            return File(Path(config.source.removeprefix("file:")))
        case _:
            return SerialPort(Line(config.source, config.baud, config.timeout_s))
