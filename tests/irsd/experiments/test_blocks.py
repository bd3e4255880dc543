"""Which tasks count for which block of a comparison."""

from irsd.experiments.blocks import Block, Blocks
from irsd.wire.messages import TaskReport


def place(blocks, device, began, ended, **more):
    return blocks.place(TaskReport(device, ended - began, **more), ended)


def two_blocks():
    blocks = Blocks()
    blocks.all += [Block(1, "a", opens=10, closes=12, ended=12), Block(1, "b", opens=12.1)]
    return blocks, *blocks.all


def test_only_a_devices_first_task_that_ran_wholly_in_a_block_counts():
    blocks, first, second = two_blocks()
    tasks = [("x", 9.9, 11), ("x", 11, 11.5), ("x", 11.5, 11.9), ("y", 11.9, 12.2), ("x", 12.2, 13)]
    assert [place(blocks, *task) for task in tasks] == [None, first, None, None, second]
    assert not blocks.is_complete
    assert place(blocks, "z", 10.5, 11) is first  # its report was held up


def test_every_frame_counts_where_it_began_however_it_ended():
    blocks, first, second = two_blocks()
    frames = [
        (9.9, 10.1, "edge"),
        (10.1, 10.2, "edge"),
        (10.2, 10.2, "dropped"),
        (11.9, 12.4, "device"),
        (12.2, 12.5, "edge"),
    ]
    found = [place(blocks, "x", *times, where=where, deadline_s=1) for *times, where in frames]
    assert found == [None, first, first, first, second]


def test_waiting_for_a_device_that_a_baseline_blocks_makes_no_later_wait_longer():
    blocks, now = Blocks(), 0.0
    place(blocks, "x", -1.5, -0.5)
    for _ in range(5):
        place(blocks, "x", now, now + 1)
        now += 1 + blocks.patience_s
    assert blocks.patience_s == 4.5


def test_devices_are_well_once_each_has_had_a_usual_task_though_they_have_changed_places():
    blocks = Blocks()
    for device, usual_s in (("x", 0.3), ("y", 0.6)):
        place(blocks, device, 0, usual_s)
        blocks.paces[device].steered_s.append(usual_s)
    place(blocks, "x", 2, 2.6)
    assert blocks.unwell_since(1) == ["y"]  # it has not been heard since
    place(blocks, "y", 2, 2.6)
    assert blocks.unwell_since(1) == ["x"]
    place(blocks, "y", 3, 3.3)
    assert blocks.unwell_since(1) == []
