"""A day of three cameras fits the default cap of a recording, with every frame."""

from collections import Counter

import numpy as np

from irsd.cli.commands.write import Shipped, shipped_text
from irsd.files.recordings.history import read_history
from sim_hardware import EmulatedBench
from tests.support.machine import wait_until

MORE = '[solver]\nname = "greedy"\n[recording]\npath = "run.irsd"\n'
FRAMES = 210  # ten seconds' worth


def test_a_frame_with_a_turn_of_its_own_takes_a_few_hundred_bytes():
    generator = np.random.default_rng(0)
    with EmulatedBench(shipped_text(Shipped.OFFLOAD) + MORE) as bench:
        client, path = bench.client, bench.config_path.with_name("run.irsd")
        client.sound(wait=True)
        client.resume()

        def kinds():
            return Counter(kind for kind, _ in read_history(path))

        client.report_task("camera1", 0.1)
        before = wait_until(lambda: (found := kinds())["task"] and found)
        size = path.stat().st_size
        for frame in range(FRAMES):
            camera = f"camera{frame % 3 + 1}"
            client.demand([{"id": camera, "task_bits": int(generator.integers(2e5, 4e5))}])
            client.report_task(camera, generator.random(), deadline_s=0.2, where="edge")
        wait_until(lambda: kinds()["task"] == 1 + FRAMES)
        assert kinds()["decision"] >= before["decision"] + FRAMES
        # The cap allows 590 bytes for each of 21 frames a second.
        assert (path.stat().st_size - size) / FRAMES < 300  # 190, and 60 for a channel
