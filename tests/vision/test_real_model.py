"""JPEG frames through a real model. `make test-vision` installs PyTorch, and runs these."""

import sys

import pytest

from tests.support.edge_site import Site
from tests.support.machine import run
from tests.support.tutorial import follow

COMPARE = """
import io, sys
import irsd, vision
from PIL import Image, ImageOps

frames = []
for angle in range(0, 360, 30):
    picture = ImageOps.solarize(Image.open("pictures/0.jpg").rotate(angle), 255 - angle // 2)
    picture.save(file := io.BytesIO(), "JPEG")
    frames.append(file.getvalue())
right = [vision.classify(frame) for frame in frames]
with irsd.Offloader(sys.argv[1]) as edge:
    results = list(edge.stream(vision.classify, frames, share=1))
assert [result.value for result in results] == right
print(len(set(right)), sum(result.where == "edge" for result in results))
"""


def with_long_deadlines(page):
    """Where labels are expected, a busy machine must not drop their frames."""
    page = page.replace("--deadline-s 0.3 --tasks", "--deadline-s 60 --tasks")
    return page.replace("deadline_s=0.3", "deadline_s=60")


@pytest.mark.timeout(900)  # with the model's download
def test_the_tutorial_runs_and_the_servers_labels_are_the_devices(tmp_path):
    folder = follow("frames", tmp_path, with_long_deadlines)
    with Site(folder) as site:
        site.serve("vision:classify")
        done = run(sys.executable, "-c", COMPARE, site.address, cwd=folder)
    labels, offloaded = map(int, done.stdout.split())
    assert labels > 2
    assert offloaded == 12
