import errno

import pytest
import serial
from serial.tools.list_ports_common import ListPortInfo

from irsd_drivers import Line, PortError
from irsd_drivers.ports import list_ports


def usb_port(folder, name, product, serial_number):
    info = ListPortInfo(str(folder / name))
    info.vid, info.pid, info.product, info.serial_number = 0x0403, 0x6015, product, serial_number
    for kind in ("by-id", "by-path"):
        (folder / kind).mkdir(exist_ok=True)
        (folder / kind / f"{name}-link").symlink_to(info.device)
    return info


def test_a_board_is_recognised_and_named_stably(tmp_path):
    board = usb_port(tmp_path, "ttyUSB0", "Open Source RIS", "D3")
    adapter = usb_port(tmp_path, "ttyUSB1", "FT231X USB UART", None)
    first, second = list_ports([adapter, board], tmp_path)
    assert (first.driver, first.usb_id) == ("open-source-ris", "0403:6015")
    assert first.stable_name == str(tmp_path / "by-id/ttyUSB0-link")
    assert (second.driver, second.stable_name) == (None, str(tmp_path / "by-path/ttyUSB1-link"))


def test_a_permission_error_names_the_group(tmp_path, monkeypatch):
    def deny(_):  # no file mode keeps root out
        raise serial.SerialException(errno.EACCES, "Permission denied")

    monkeypatch.setattr(serial.Serial, "open", deny)
    with pytest.raises(PortError, match="dialout"):
        Line(str(tmp_path / "tty")).open()
