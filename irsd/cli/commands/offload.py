"""`irsd offload`."""

import contextlib
import itertools
import signal
import time
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from irsd.cli.options import JsonOption, SeedOption
from irsd.cli.program import FAILED, keep_stdout_for_irsd, note, say, say_json, show
from irsd.errors import BadInput

if TYPE_CHECKING:
    from irsd import Result

BUILT_IN_SLOWDOWN = 15.0  # about a Raspberry Pi's core against a server's, at hashing
USUAL_TASKS = 10
USUAL_FPS = 10.0
RANDOM_FRAMES = 32  # different ones, which are played round and round


def offload(
    address: Annotated[
        str, typer.Argument(help="The edge server's address, as in tcp://10.45.0.1:5580.")
    ],
    device: Annotated[str, typer.Option(help="This device's id in the daemon's config.")],
    tasks: Annotated[
        int | None,
        typer.Option(
            min=0,
            help="How many tasks or frames to run. With 0, the device runs until Ctrl-C. Default: "
            "10 tasks, each file of --frames once, or 32 random frames.",
        ),
    ] = None,
    function: Annotated[
        str | None,
        typer.Option(
            metavar="MODULE:NAME",
            help="The function with which this device computes an item. Default: a built-in "
            "workload. With --remote and no --function, the device computes nothing itself.",
        ),
    ] = None,
    remote: Annotated[
        str | None,
        typer.Option(
            metavar="MODULE:NAME",
            help="The function with which the edge server computes an item. Its results are "
            "accepted even if it differs from --function.",
        ),
    ] = None,
    frames: Annotated[
        list[str] | None,
        typer.Option(
            metavar="PATTERN",
            help="Act as a camera. Each frame is the bytes of one file. Give a folder, or a quoted "
            "glob such as 'pictures/*.jpg', and repeat the option for more. With `--frames "
            "random`, each frame is --item-bytes random bytes.",
        ),
    ] = None,
    fps: Annotated[
        float | None, typer.Option(help="The camera's frames per second. Default: 10.")
    ] = None,
    deadline_s: Annotated[
        float | None,
        typer.Option(help="Drop a frame if its result cannot be ready within this many seconds."),
    ] = None,
    items: Annotated[int, typer.Option(min=1, max=100_000, help="How many items a task has.")] = 60,
    item_bytes: Annotated[
        int,
        typer.Option(min=0, max=2**24, help="The size of an item, in bytes. The bytes are random."),
    ] = 16_000,
    slowdown: Annotated[
        float | None,
        typer.Option(
            min=1,
            help="Emulate a device that computes this many times slower than this computer. "
            "Default: 15, or 1 with --function.",
        ),
    ] = None,
    every_s: Annotated[
        float,
        typer.Option(
            min=0,
            help="Start each task when the clock reaches a multiple of this many seconds. With 0, "
            "each task starts as soon as the one before it ends.",
        ),
    ] = 0,
    share: Annotated[
        float | None,
        typer.Option(
            min=0, max=1, help="Offload exactly this share of the items: 0 is none, and 1 is all."
        ),
    ] = None,
    watts: Annotated[
        str | None,
        typer.Option(
            metavar="COMPUTE,SEND,IDLE",
            help="Also report the energy used. Give the watts that the device draws while it "
            "computes, sends and idles, as in 2.0,1.1,0.8.",
        ),
    ] = None,
    server_key: Annotated[
        Path | None, typer.Option(help="The edge server's public key: its .key file.")
    ] = None,
    key: Annotated[Path | None, typer.Option(help="This device's .key_secret file.")] = None,
    seed: SeedOption = 0,
    as_json: JsonOption = False,
) -> None:
    """Act as a device: offload tasks or camera frames to the edge server, and time them."""
    from irsd import Offloader
    from irsd.cli.output import tasks as words
    from irsd.offload import workload
    from irsd.offload.camera import frame_files
    from irsd.offload.limits import MAX_TASK_BYTES

    if frames is None and (fps is not None or deadline_s is not None):
        raise BadInput("--fps and --deadline-s are for a camera: give --frames too")
    if frames is not None and every_s:
        raise BadInput("--every-s is for tasks: a camera takes --fps")
    if items * item_bytes > MAX_TASK_BYTES:
        raise BadInput(f"such a task is past the limit of {MAX_TASK_BYTES >> 20} MiB")
    is_random = frames is None or (frames == ["random"] and not Path("random").exists())
    files = [] if is_random else frame_files(frames or [])
    camera = None
    if frames is not None:
        camera = _camera(files, USUAL_FPS if fps is None else fps, tasks, item_bytes, seed)
    powers = None if watts is None else _powers(watts)
    if as_json:
        keep_stdout_for_irsd()
    local = _local_function(function, remote, slowdown, files)

    signal.signal(signal.SIGTERM, signal.default_int_handler)
    task_summary = words.TaskSummary()
    frame_summary = words.FrameSummary(deadline_s)
    with (
        Offloader(address, device, server_key=server_key, secret_key=key, watts=powers) as edge,
        contextlib.suppress(KeyboardInterrupt),
    ):
        if camera is not None:
            options = {"deadline_s": deadline_s, "share": share}
            for result in edge.stream(local, camera, remote=remote, **options):
                frame_summary.add(result)
                _show_frame(result, as_json)
        else:
            drawn = workload.drawn_items(items, item_bytes, seed)
            for number in _numbers(USUAL_TASKS if tasks is None else tasks):
                if every_s:
                    time.sleep(-time.time() % every_s)  # devices then start together
                edge.map(local, drawn, remote=remote, share=share)
                task_summary.add(edge.last)
                show({"task": number} | edge.last, words.task, as_json)

    summary = task_summary if camera is None else frame_summary
    tell = note if as_json else say
    tell(str(summary))
    if edge.last and edge.last["trouble"] and not summary.offloaded and share != 0:
        raise typer.Exit(FAILED)


def _numbers(count: int) -> Iterable[int]:
    return range(1, count + 1) if count else itertools.count(1)


def _camera(
    files: list[Path], fps: float, count: int | None, size: int, seed: int
) -> Iterable[bytes]:
    """Play the files, or random frames if there are none."""
    from irsd.model.values import number
    from irsd.offload.camera import paced
    from irsd.offload.workload import drawn_items

    if not files:
        drawn = drawn_items(RANDOM_FRAMES, size, seed)
        numbers = _numbers(RANDOM_FRAMES if count is None else count)
        frames = (drawn[each % RANDOM_FRAMES] for each in numbers)
    else:
        numbers = _numbers(len(files) if count is None else count)
        frames = (files[(each - 1) % len(files)].read_bytes() for each in numbers)
    return paced(frames, number("--fps", fps, 1e-3, 1e6))


def _powers(text: str) -> dict[str, float]:
    try:
        return dict(zip(("compute", "send", "idle"), map(float, text.split(",")), strict=True))
    except ValueError:
        raise BadInput(f"--watts {text!r} is not three numbers, as in 2.0,1.1,0.8") from None


def _local_function(
    name: str | None, remote: str | None, slowdown: float | None, files: list[Path]
) -> Callable[[Any], Any] | None:
    from irsd.offload import functions, workload

    if name is None and remote is not None:
        return None
    function = functions.load(name or workload.BUILT_IN)
    if slowdown is None:
        slowdown = 1.0 if name else BUILT_IN_SLOWDOWN
    if slowdown != 1:
        note(
            f"This device is emulated as {slowdown:g} times slower: --slowdown 1 is its true speed."
        )

    class NamingItsFailures(workload.Slowed):
        def __call__(self, item: Any) -> Any:
            try:
                return super().__call__(item)
            except Exception as error:  # the user's own, which must not read like irsd's
                culprits = (str(path) for path in files if path.read_bytes() == item)
                culprit = next(culprits, "an item of random bytes, since --frames names no files")
                raise BadInput(f"{name} raised {error!r} on {culprit}") from error

    return NamingItsFailures(function, slowdown)


def _show_frame(result: "Result", as_json: bool) -> None:
    from irsd.cli.output import tasks as words

    if as_json:
        say_json(words.frame_as_json(result))
    else:
        say(words.frame(result))
