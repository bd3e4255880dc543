"""What the programs `irsd` and `irsd-sim` share: the app, its output, and exit statuses.

Results go to standard output, by `say`. Warnings and progress go to standard error, by `note`.
"""

import json
import logging
import os
import sys
from collections.abc import Callable
from typing import Annotated, Any, TextIO

import typer
from typer.core import TyperGroup

from irsd.errors import BadInput

# The exit status of a failure while running, such as no daemon.
FAILED = 1
# The exit status of a user's mistake: bad usage, a bad config or a bad file.
BAD_INPUT = 2
# The exit status after Ctrl-C, as shells give it: 128 plus the number of SIGINT.
INTERRUPTED = 130
# With this variable set, a program stops when its standard input ends.
TETHERED = "IRSD_TETHERED"

# The real standard output, once `keep_stdout_for_irsd` has taken it from other code.
_reserved_stdout: TextIO | None = None


class _GroupWithHeadings(TyperGroup):
    """Lists the commands under their headings, which Typer's plain help would leave out."""

    def format_commands(self, ctx: Any, formatter: Any) -> None:
        rows_by_heading: dict[str, list[tuple[str, str]]] = {}
        for name, command in self.commands.items():
            heading = getattr(command, "rich_help_panel", None) or "Commands"
            summary = " ".join((command.help or "").partition("\n\n")[0].split())
            rows_by_heading.setdefault(heading, []).append((name, summary))
        for heading, rows in rows_by_heading.items():
            with formatter.section(heading):
                formatter.write_dl(rows)


def make_app(description: str, distribution: str = "irsd") -> typer.Typer:
    """Return an app that has --version, and no commands yet."""
    app = typer.Typer(
        cls=_GroupWithHeadings,
        help=description,
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,  # or a config's [section] would be taken for markup
    )

    def show_version(asked: bool) -> None:
        if asked:
            from importlib.metadata import version

            say(f"{distribution} {version(distribution)}")
            raise typer.Exit

    @app.callback()
    def options(
        version: Annotated[
            bool, typer.Option("--version", callback=show_version, help="Print the version.")
        ] = False,
    ) -> None:
        pass

    return app


def run_app(app: typer.Typer, name: str) -> None:
    """Run an app. A BadInput or an OSError ends it with one plain message, and no traceback."""
    for stream in (sys.stdout, sys.stderr):
        stream.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    logging.basicConfig(format="%(message)s")
    logging.getLogger("irsd").setLevel(logging.INFO)
    try:
        if os.environ.pop(TETHERED, None):
            from irsd.system import stop_when_input_ends

            stop_when_input_ends()
        app(prog_name=name)
    except (BadInput, OSError) as error:
        note(f"{name}: {error}")
        sys.exit(BAD_INPUT if isinstance(error, BadInput) else FAILED)
    except KeyboardInterrupt:
        sys.exit(INTERRUPTED)


def say(text: str) -> None:
    """Print a result on standard output."""
    emit(_escaped(text) + "\n")


def note(text: str) -> None:
    """Print a remark on standard error."""
    print(_escaped(text), file=sys.stderr, flush=True)


def say_json(value: object) -> None:
    """Print a result as one line of JSON."""
    emit(json.dumps(value) + "\n")


def keep_stdout_for_irsd() -> None:
    """Send all that other code prints to standard error from now on, also from C or a child."""
    global _reserved_stdout
    sys.stdout.flush()
    _reserved_stdout = os.fdopen(os.dup(sys.stdout.fileno()), "w", encoding="utf-8")
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())


def show(value: dict[str, Any], as_text: Callable[[dict[str, Any]], str], as_json: bool) -> None:
    """Print a result as JSON, or as the text that `as_text` makes of it."""
    if as_json:
        say_json(value)
    else:
        say(as_text(value))


def emit(text: str) -> None:
    """Print text as it is. End quietly if the reader has had enough, as `head` does."""
    stream = _reserved_stdout or sys.stdout
    try:
        print(text, end="", file=stream, flush=True)
    except BrokenPipeError:
        # Python flushes the stream again at exit, which would fail aloud.
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
        sys.exit(0)


def _escaped(text: str) -> str:
    """Escape control characters, which a terminal would obey, but keep the lines."""
    from irsd.model.values import printable

    return "\n".join(map(printable, text.split("\n")))
