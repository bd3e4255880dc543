"""The scene of `irsd-sim page`: three cameras offload their frames, and one of them walks."""

import contextlib
import time
from collections.abc import Callable
from pathlib import Path

from irsd import beams
from irsd.cli.commands.write import Shipped, shipped_text
from irsd.config import load_config
from irsd.files.patterns import add_pattern
from irsd.model.layout import Bearing
from sim_hardware import offloading
from sim_hardware.bench import EmulatedBench
from sim_hardware.daemon_process import page_server
from sim_hardware.offload_scene import SOLVER, Work, start_devices
from sim_hardware.walk import bearing_of
from sim_hardware.world.benches import Bench

# In metres: right, up, and in front of the surface. They are apart, so each has a beam of its own.
PLACES = ((-1.5, 0.0, 2.8), (0.0, -0.2, 2.5), (1.6, 0.1, 2.8))
WALKER = 1
WALK_M_PER_S = 0.3
# Frames that the link carries in turns, and that a camera alone is too slow for.
CAMERAS = Work(
    "--frames random --item-bytes 160000 --fps 2 --deadline-s 0.5 --slowdown 100", (), tasks=0
)
# The azimuths in degrees of the beams that the page offers, by their names.
SAVED_BEAMS = {"30° left": -30, "straight ahead": 0, "30° right": 30}
POLL_S = 0.1


def run_page(
    seconds: float, listen: str, seed: int, flaws: Bench, show: Callable[[str], None]
) -> None:
    """Serve the page for so long. `show` gets its address."""
    shipped = shipped_text(Shipped.OFFLOAD)
    config = shipped.replace("\n[sounding]\n", "\n[sounding]\ntrack = true\n")
    config = config.replace("\n[edge]\n", '\n[edge]\npolicy = "turns"\n')
    with contextlib.ExitStack() as stack:
        bench = stack.enter_context(EmulatedBench(config + SOLVER, flaws, seed))
        for device, place in enumerate(PLACES):
            bench.move(*place, device=device)
        path = bench.config_path
        source = bearing_of(bench.access_point)
        lit_from = ",".join(f"{part:.1f}" for part in source)
        flags = ("--patterns", str(_save_beams(path, source)), "--from", lit_from)
        server = stack.enter_context(page_server(path, listen, *flags))
        show(f"http://{listen}/")

        bench.client.resume()  # which starts the first round
        stack.enter_context(offloading.edge_server(path, folder=path.parent))
        deadline = time.monotonic() + seconds
        has_cameras = False
        while server.poll() is None and time.monotonic() < deadline:
            if not has_cameras and bench.client.status()["devices"]:
                start_devices(bench, CAMERAS, stack)
                bench.walk(WALK_M_PER_S, WALKER)
                has_cameras = True
            time.sleep(POLL_S)


def _save_beams(config_path: Path, source: Bearing) -> Path:
    """Save a few beams beside the config, and return their file."""
    saved = config_path.with_name("beams.txt")
    config = load_config(config_path)
    for name, azimuth_deg in SAVED_BEAMS.items():
        states = beams.aim(config, source, Bearing(azimuth_deg, 0)).states
        add_pattern(saved, states, name, [panel.shape for panel in config.panels])
    return saved
