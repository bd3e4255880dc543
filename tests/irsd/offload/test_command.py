"""`irsd offload`, against a real server."""

import json
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from irsd.offload import workload
from tests.support.machine import irsd_cli, run

PRINTING = """import os
print("loading")
def work(frame):
    print("from Python")
    os.write(1, b"from C\\n")
    return {"text": frame.decode(), "score": float("nan"), "raw": b"\\xff"}
"""


def offload(site, *flags, **options):
    return irsd_cli("offload", site.address, "--device", "a", *flags, cwd=site.folder, **options)


@pytest.fixture
def pictures(site):
    (site.folder / "pictures").mkdir()
    for number in (1, 2, 10):
        (site.folder / f"pictures/{number}.jpg").write_text(f"picture {number}")
    (site.folder / "my_code.py").write_text(PRINTING)


def test_a_device_loads_neither_numba_nor_scipy(site):
    site.serve(None)
    code = (
        "import sys; from irsd.cli import main\n"
        "try: main()\n"
        "finally: print(sorted({'numba', 'scipy'} & set(sys.modules)))"
    )
    flags = ("--device", "a", "--tasks", 3, "--items", 20)
    done = run(sys.executable, "-c", code, "offload", site.address, *flags)
    assert "15 times slower" in done.stderr
    *_, third, mean, loaded = done.stdout.splitlines()
    assert "predicted" in third and " 0 of 20" not in third
    assert mean.endswith("steered for 0 of them.")
    assert loaded == "[]"


def test_it_fails_if_trouble_kept_everything_local(site):
    site.serve()
    done = offload(site, "--tasks", 2, "--share", 1, "--items", 1, status=1)
    assert 'remote="tests.support.edge_functions:backwards"' in done.stderr


@pytest.mark.usefixtures("pictures")
def test_frames_come_in_the_order_of_their_numbers_and_json_stays_clean(site):
    site.serve("my_code:work")
    flags = ("--frames", "pictures/*.jpg", "--fps", 50, "--function", "my_code:work")
    done = offload(site, *flags, "--share", 1, "--watts", "2,1.1,0.8", "--json")
    results = [json.loads(line) for line in done.stdout.splitlines()]
    assert [result["value"] for result in results] == [
        {"text": f"picture {number}", "score": None, "raw": "ff"} for number in (1, 2, 10)
    ]
    assert all(result["where"] == "edge" and result["energy_j"] > 0 for result in results)
    assert all(line in done.stderr for line in ("loading", "from Python", "from C"))


@pytest.mark.usefixtures("pictures")
def test_a_camera_with_no_function_goes_round_its_folder(site):
    site.serve("my_code:work")
    flags = ("--frames", "pictures", "--fps", 50, "--deadline-s", 50, "--remote", "my_code:work")
    *frames, summary = offload(site, *flags, "--tasks", 4).stdout.splitlines()
    assert frames[3].startswith("frame 3: ") and "'picture 1'" in frames[3]
    assert summary.startswith("4 frames: 4 on the edge, 0 on the device, 0 dropped. 100% were on")


@pytest.mark.usefixtures("pictures")
@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (("--frames", "pictures/*.png"), "matches no file"),
        (("--frames", "pictures", "--fps", 0), "--fps"),
        (("--frames", "pictures", "--deadline-s", -1), "deadline_s"),
        (("--frames", "pictures", "--every-s", 1), "a camera takes --fps"),
        (("--deadline-s", 1), "give --frames too"),
        (("--watts", "2,1"), "three numbers"),
        (("--remote", "work"), "not MODULE:NAME"),
    ],
)
def test_bad_flags_are_refused(site, flags, cause):
    assert cause in offload(site, *flags, status=2).stderr


def test_a_slowdown_counts_the_work_of_other_threads():
    with ThreadPoolExecutor(1) as pool:
        slow = workload.Slowed(lambda seconds: pool.submit(time.sleep, seconds).result(), 10)
        began = time.perf_counter()
        slow(0.02)
    assert time.perf_counter() - began >= 0.2


def test_frames_may_be_named_in_several_parts(site, pictures):
    flags = ("--frames", "pictures/1*.jpg", "--frames", "pictures/[12].jpg", "--fps", 100)
    done = offload(site, *flags, "--function", "my_code:work", "--share", 0, "--json")
    texts = [json.loads(line)["value"]["text"] for line in done.stdout.splitlines()]
    assert texts == ["picture 1", "picture 2", "picture 10"]


def test_the_file_on_which_the_function_fails_is_named(site, pictures):
    (site.folder / "pictures/5.jpg").write_bytes(b"\xff")
    flags = ("--frames", "pictures", "--function", "my_code:work", "--share", 0)
    said = offload(site, *flags, status=2).stderr
    assert "my_code:work raised UnicodeDecodeError" in said
    assert "on pictures/5.jpg" in said
