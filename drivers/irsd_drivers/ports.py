"""The serial ports of this machine, under names that survive a replug."""

from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from serial.tools.list_ports_common import ListPortInfo

from irsd_drivers.open_source_ris import USB_ID, USB_PRODUCT
from irsd_drivers.system import device_of, found_ports


@dataclass(frozen=True)
class Port:
    """One serial port, as `irsd ports` shows it."""

    device: str  # such as /dev/ttyUSB0, which may change at a replug
    stable_name: str | None  # a link to it that does not
    usb_id: str | None  # vendor:product, in hex
    description: str
    driver: str | None  # if its board is recognised


def list_ports(
    found: Iterable[ListPortInfo] | None = None, links: Path = Path("/dev/serial")
) -> list[Port]:
    """Return the ports that are `found`, by default this machine's, with their names in `links`."""
    if found is None:
        found = found_ports()
    return [_describe(info, links) for info in sorted(found)]


def _describe(info: ListPortInfo, links: Path) -> Port:
    # The USB id alone is that of every FT231X.
    recognised = (info.vid, info.pid) == USB_ID and info.product == USB_PRODUCT
    return Port(
        device=info.device,
        stable_name=_stable_name(info, links),
        usb_id=None if info.vid is None else f"{info.vid:04x}:{info.pid:04x}",
        description=info.product or info.description,
        driver="open-source-ris" if recognised else None,
    )


def _stable_name(info: ListPortInfo, links: Path) -> str | None:
    # Chips with no serial number, such as the CH340, share one by-id name.
    folders = ("by-id", "by-path") if info.serial_number else ("by-path", "by-id")
    for folder in folders:
        for link in sorted((links / folder).glob("*")):
            if device_of(str(link)) == device_of(info.device):
                return str(link)
    return None
