import pytest

from irsd.files.recordings.recording import RecordingFull, RecordWriter, batch, read_records

RECORDS = [[b"first", b"", b"\0" * 9], [b"second"]]


@pytest.fixture
def path(tmp_path):
    writer = RecordWriter(tmp_path / "run.irsd", 1000)
    writer.append(*RECORDS)
    writer.close()
    return tmp_path / "run.irsd"


def test_a_crash_at_any_byte_loses_at_most_the_last_record(path):
    whole = path.read_bytes()
    for cut in range(1, 12 + 4 + len(b"second") + 1):
        path.write_bytes(whole[:-cut])
        assert list(read_records(path)) == RECORDS[:1]
        writer = RecordWriter(path, 1000)
        writer.append([b"third"])
        writer.close()
        assert list(read_records(path)) == [RECORDS[0], [b"third"]]


def test_zeros_after_a_power_cut_cost_only_their_record(path):
    whole = path.read_bytes()
    for cut in range(1, 12 + 4 + len(b"second") + 1):
        path.write_bytes(whole[:-cut] + bytes(99))
        assert list(read_records(path)) == RECORDS[:1]


def test_damage_in_the_middle_is_not_passed_over(path):
    path.write_bytes(path.read_bytes().replace(b"first", b"furst"))
    with pytest.raises(ValueError, match="damaged"):
        list(read_records(path))


def test_the_cap_holds(path):
    writer = RecordWriter(path, 100)
    with pytest.raises(RecordingFull):
        writer.append([bytes(50)])
    writer.close()
    assert list(read_records(path)) == RECORDS


def test_a_second_writer_is_refused(path):
    writer = RecordWriter(path, 100)
    with pytest.raises(ValueError, match="another irsd"):
        RecordWriter(path, 100)
    writer.close()
    assert list(read_records(path)) == RECORDS


@pytest.mark.parametrize(
    ("contents", "cause"),
    [(b"my thesis", "not a recording"), (b"irsd-recording 4\n", "later irsd")],
)
def test_another_file_is_left_alone(path, contents, cause):
    path.write_bytes(contents)
    with pytest.raises(ValueError, match=cause):
        RecordWriter(path, 1000)
    assert path.read_bytes() == contents


def test_one_that_keeps_the_newest_stays_under_its_cap_and_reads_as_one(tmp_path):
    path, records = tmp_path / "run.irsd", [[b"%04d" % n, bytes(80)] for n in range(200)]
    writer = RecordWriter(path, 4000, keeps_newest=True)
    for first in range(0, 200, 4):
        writer.append(records[first], batch(records[first + 1 : first + 4]))
    writer.close()
    assert sum(half.stat().st_size for half in tmp_path.iterdir()) <= 4000
    kept = list(read_records(path))
    assert len(kept) > 40
    assert kept == records[-len(kept) :]
