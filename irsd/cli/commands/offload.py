"""`irsd offload`."""

import contextlib
import itertools
import signal
import time
from pathlib import Path
from typing import Annotated

import typer

from irsd.cli.options import FunctionOption, JsonOption, SeedOption, UnusedConfig
from irsd.cli.program import FAILED, note, say, show

BUILT_IN_SLOWDOWN = 15.0  # about a Raspberry Pi's core against a server's, at hashing


def offload(
    address: Annotated[str, typer.Argument(help="The edge server, as in tcp://10.45.0.1:5580.")],
    device: Annotated[str, typer.Option(help="This device's id in the daemon's config.")],
    tasks: Annotated[
        int, typer.Option(min=0, help="How many tasks to run. 0 goes on until Ctrl-C.")
    ] = 10,
    function: FunctionOption = None,
    items: Annotated[int, typer.Option(min=1, max=100_000, help="How many items a task has.")] = 60,
    item_bytes: Annotated[
        int, typer.Option(min=0, max=2**24, help="The size of an item. Its bytes are random.")
    ] = 16_000,
    slowdown: Annotated[
        float | None,
        typer.Option(
            min=1, help="Emulate a device so many times slower. Default: 15, or 1 with --function."
        ),
    ] = None,
    every_s: Annotated[
        float,
        typer.Option(
            min=0, help="Start tasks at multiples of this time. At 0, each follows the last."
        ),
    ] = 0,
    share: Annotated[
        float | None,
        typer.Option(
            min=0, max=1, help="Offload exactly this share of the items: 0 is none, and 1 is all."
        ),
    ] = None,
    server_key: Annotated[Path | None, typer.Option(help="The server's .key file.")] = None,
    key: Annotated[Path | None, typer.Option(help="This device's .key_secret file.")] = None,
    seed: SeedOption = 0,
    as_json: JsonOption = False,
    config: UnusedConfig = None,
) -> None:
    """Be a device: run tasks with the edge server's help, and print how long each took."""
    from irsd.cli.output import tasks as words
    from irsd.errors import BadInput
    from irsd.offload import workload
    from irsd.offload.device import Offloader
    from irsd.offload.protocol import MAX_TASK_BYTES

    if items * item_bytes > MAX_TASK_BYTES:
        raise BadInput(f"such a task is past the limit of {MAX_TASK_BYTES >> 20} MiB")
    slowdown = slowdown or (1.0 if function else BUILT_IN_SLOWDOWN)
    run = workload.slowed(workload.load(function or workload.BUILT_IN), slowdown)
    if slowdown > 1:
        note(
            f"This device is emulated as {slowdown:g} times slower: --slowdown 1 is its true speed."
        )
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    summary, listed = words.Summary(), workload.drawn_items(items, item_bytes, seed)
    with (
        Offloader(address, device, server_key=server_key, secret_key=key) as edge,
        contextlib.suppress(KeyboardInterrupt),
    ):
        for number in range(1, tasks + 1) if tasks else itertools.count(1):
            time.sleep(-time.time() % every_s if every_s else 0)  # devices then start together
            edge.map(run, listed, share=share)
            summary.add(edge.last)
            show({"task": number} | edge.last, words.task, as_json)
    (note if as_json else say)(str(summary))
    if summary.count and not summary.offloaded and edge.last["trouble"] and share != 0:
        raise typer.Exit(FAILED)
