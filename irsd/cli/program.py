"""What `irsd` and `irsd-sim` share: the app, its output, and exit statuses."""

import json
import logging
import os
import sys
from collections.abc import Callable
from typing import Annotated, Any, TextIO

import typer

from irsd.errors import BadInput

FAILED = 1
BAD_INPUT = 2
INTERRUPTED = 130

_own_stdout: TextIO | None = None  # once `keep_stdout_for_irsd` has been called


def make_app(description: str) -> typer.Typer:
    app = typer.Typer(
        help=description, no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False
    )

    @app.callback()
    def options(
        version: Annotated[
            bool, typer.Option("--version", callback=_show_version, help="Print the version.")
        ] = False,
    ) -> None:
        pass

    return app


def _show_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        say(f"irsd {version('irsd')}")
        raise typer.Exit


def run_app(app: typer.Typer, name: str) -> None:
    """Give a user's mistake one plain message. An OSError is a failure."""
    for stream in (sys.stdout, sys.stderr):
        stream.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    logging.basicConfig(format="%(message)s")
    logging.getLogger("irsd").setLevel(logging.INFO)
    try:
        app(prog_name=name)
    except (BadInput, OSError) as error:
        note(f"{name}: {error}")
        sys.exit(BAD_INPUT if isinstance(error, BadInput) else FAILED)


def say(text: str) -> None:
    emit(_safe(text) + "\n")


def note(text: str) -> None:
    print(_safe(text), file=sys.stderr, flush=True)


def say_json(value: object) -> None:
    emit(json.dumps(value) + "\n")


def keep_stdout_for_irsd() -> None:
    """Send all that other code prints to standard error from now on, also from C or a child."""
    global _own_stdout
    sys.stdout.flush()
    _own_stdout = os.fdopen(os.dup(sys.stdout.fileno()), "w", encoding="utf-8")
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())


def show(value: dict[str, Any], as_text: Callable[[dict[str, Any]], str], as_json: bool) -> None:
    if as_json:
        say_json(value)
    else:
        say(as_text(value))


def emit(text: str) -> None:
    """Print, or end quietly if the reader has had enough, as `head` does."""
    stream = _own_stdout or sys.stdout
    try:
        print(text, end="", file=stream, flush=True)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
        sys.exit(0)


def _safe(text: str) -> str:
    from irsd.model.values import printable

    return "\n".join(map(printable, text.split("\n")))
