"""`irsd up` starts the daemon and the programs beside it, in one terminal."""

import contextlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from irsd.cli.options import ConfigArgument, ConfigOption, KeyOption, one_config
from irsd.cli.program import INTERRUPTED
from irsd.errors import BadInput

if TYPE_CHECKING:
    from irsd.cli.supervisor import Supervisor
    from irsd.config import Config

DAEMON_TIMEOUT_S = 1.0

WebOption = Annotated[
    bool, typer.Option("--web", help="Also serve the live page, as `irsd web` does.")
]
RunOption = Annotated[
    list[str] | None,
    typer.Option(
        metavar="COMMAND",
        help="A command to run as soon as the devices are found. Repeat the option to run "
        "several commands in order. After the last command, everything stops.",
    ),
]
FunctionOption = Annotated[
    list[str] | None,
    typer.Option(metavar="MODULE:NAME", help="A function for the edge server, as for `irsd edge`."),
]


def up(
    file: ConfigArgument = None,
    config: ConfigOption = None,
    web: WebOption = False,
    run: RunOption = None,
    function: FunctionOption = None,
    key: KeyOption = None,
) -> None:
    """Run the daemon, and the config's radios and edge server, in one terminal until Ctrl-C."""
    with supervising("irsd") as supervisor:
        bench = Bench(supervisor, one_config(file, config), key, run or [], function or [])
        bench.start(web)
        bench.await_devices(is_expected=bench.config.sounding is not None)
        bench.run_or_stay()


@contextlib.contextmanager
def supervising(program: str) -> Iterator["Supervisor"]:
    """Yield a supervisor. A signal ends the block, and then the program."""
    from irsd.cli.supervisor import Interrupted, Supervisor

    try:
        with Supervisor(program) as supervisor:
            yield supervisor
    except Interrupted:
        raise typer.Exit(INTERRUPTED) from None


class Bench:
    """The parts that a config asks for, and the commands to run on them."""

    def __init__(
        self,
        supervisor: "Supervisor",
        path: Path,
        key: Path | None,
        commands: Sequence[str],
        functions: Sequence[str],
    ) -> None:
        from irsd.config import load_config
        from irsd.config.loading import has_section

        self.config: Config = load_config(path)
        self.has_edge = bool(functions) or has_section(path, "edge")
        self._supervisor = supervisor
        self._path = path
        self._key = key
        self._commands = [split_arguments("--run", command) for command in commands]
        self._functions = functions

    def start(self, has_page: bool, has_radio: bool = True) -> None:
        """Start the daemon, and once that is ready the programs that talk to it."""
        from irsd.cli.supervisor import IRSD

        supervisor = self._supervisor
        supervisor.start("daemon", [*IRSD, "run", self._path])
        supervisor.await_ready("daemon")
        common = [self._path] if self._key is None else [self._path, "--key", self._key]
        if self.config.radios and has_radio:
            supervisor.start("radio", [*IRSD, "radio", *common])
        if has_page:
            supervisor.start("web", [*IRSD, "web", *common])
        if self.has_edge:
            flags = [word for name in self._functions for word in ("--function", name)]
            supervisor.start("edge", [*IRSD, "edge", *common, *flags])
            supervisor.await_ready("edge")

    def await_devices(self, is_expected: bool) -> list[str]:
        """Wait until the daemon has found its devices, and say so. Return the ids of all of them.

        Unless that `is_expected` to happen by itself, a command of `--run` may be what brings it
        about, and so does not wait.
        """
        from irsd.client import Client

        if self._commands and not is_expected:
            return []
        is_heard: dict[str, bool] = {}

        def are_found() -> bool:
            with contextlib.suppress(TimeoutError):
                status = client.status()
                sounding = status["sounding"]
                last = None if sounding is None else sounding["last"]
                if status["devices"] and status["mode"] != "sounding":
                    is_heard.update(
                        {name: name not in status["missing"] for name in status["devices"]}
                    )
                elif self._commands and last and last["outcome"] == "failed" and not self._tracks:
                    raise OSError(
                        f"the devices were not found, so nothing is run: {last['reason']}"
                    )
            return any(is_heard.values())

        with Client.of_sockets(self.config.sockets, self._key, DAEMON_TIMEOUT_S) as client:
            self._supervisor.wait_until(are_found)
        found = ", ".join(name for name in is_heard if is_heard[name])
        missing = ", ".join(name for name in is_heard if not is_heard[name])
        self._supervisor.say(f"found {found}, but not {missing}" if missing else f"found {found}")
        return list(is_heard)

    @property
    def _tracks(self) -> bool:
        """Whether a tracker goes on searching after a round has failed."""
        return self.config.sounding is not None and self.config.sounding.track

    def run_or_stay(self) -> None:
        """Run the commands, and end with the status of one that fails. With none, stay up."""
        if not self._commands:
            self._supervisor.wait_until(lambda: False)
        for arguments in self._commands:
            status = self._supervisor.run(arguments)
            if status != 0:
                self._supervisor.say(f"{arguments[0]} has ended with status {status}")
                raise typer.Exit(status if status > 0 else 128 - status)


def split_arguments(flag: str, text: str) -> list[str]:
    """Cut a flag's text into arguments as a shell would, or raise BadInput. No shell runs them."""
    from irsd.system import split_command

    try:
        arguments = split_command(text)
    except ValueError as error:
        raise BadInput(f"{flag} {text!r}: {error}") from error
    if not arguments:
        raise BadInput(f"{flag} is empty")
    if operators := {"&&", "||", "|", ";", ">", "&"}.intersection(arguments):
        raise BadInput(
            f"{flag} has {operators.pop()!r}, but runs no shell. Give --run once for each command, "
            "or run a script"
        )
    return arguments
