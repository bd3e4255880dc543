"""`irsd-sim up` starts an emulated bench and all of irsd on it, in one terminal."""

import sys
from typing import Annotated

import typer

from irsd.cli.commands.up import (
    Bench,
    FunctionOption,
    RunOption,
    WebOption,
    split_arguments,
    supervising,
)
from irsd.cli.options import ConfigArgument, ConfigOption, one_config
from irsd.errors import BadInput


def up(
    file: ConfigArgument = None,
    config: ConfigOption = None,
    web: WebOption = False,
    run: RunOption = None,
    function: FunctionOption = None,
    offload: Annotated[
        str | None,
        typer.Option(
            metavar="OPTIONS",
            help="Have each device run `irsd offload` with these options. The devices use the "
            "first --function, if any is given.",
        ),
    ] = None,
    devices: Annotated[
        int | None,
        typer.Option(min=1, help="How many of the devices run --offload. Default: all."),
    ] = None,
    emulator: Annotated[
        str | None,
        typer.Option(metavar="OPTIONS", help="More options for `irsd-sim run`, as in '--speed 1'."),
    ] = None,
) -> None:
    """Start the emulated boards, room and uplinks, and then do what `irsd up` does."""
    with supervising("irsd-sim") as supervisor:
        from irsd.cli.supervisor import IRSD
        from sim_hardware.offloading import uplink_addresses

        path = one_config(file, config)
        bench = Bench(supervisor, path, None, run or [], function or [])
        flags = [] if emulator is None else split_arguments("--emulator", emulator)
        device_flags = split_arguments("--offload", offload) if offload else []
        if devices is not None and offload is None:
            raise BadInput("--devices says how many devices run --offload, so give that too")
        if function:
            device_flags = ["--function", function[0], *device_flags]
        bench.has_edge |= offload is not None
        if bench.has_edge and "--iq" not in flags:
            flags.append("--uplink")

        supervisor.start("emulator", [sys.executable, "-m", "sim_hardware", "run", path, *flags])
        supervisor.await_ready("emulator")
        has_radio = "--no-radio" not in flags
        bench.start(web, has_radio)
        names = bench.await_devices(is_expected=has_radio)

        if offload is not None:
            if (devices or 1) > len(names):
                raise BadInput(f"{devices or 1} devices are to offload, but there are {len(names)}")
            addresses = uplink_addresses(bench.config, len(names))
            for name, address in list(zip(names, addresses, strict=True))[:devices]:
                command = ["offload", f"tcp://{address}", "--device", name, "--tasks", 0]
                supervisor.start(name, [*IRSD, *command, *device_flags], is_quiet=True)
        bench.run_or_stay()
