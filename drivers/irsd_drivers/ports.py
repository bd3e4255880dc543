"""The serial ports of this machine, under names that survive a replug."""

from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from serial.tools.list_ports_common import ListPortInfo

from irsd_drivers.open_source_ris import USB_ID, USB_PRODUCT
from irsd_drivers.system import device_of, found_ports


@dataclass(frozen=True)
class Port:
    device: str
    stable_name: str | None
    usb_id: str | None
    description: str
    driver: str | None


def list_ports(
    found: Iterable[ListPortInfo] | None = None, links: Path = Path("/dev/serial")
) -> list[Port]:
    return [_describe(info, links) for info in sorted(found_ports() if found is None else found)]


def _describe(info: ListPortInfo, links: Path) -> Port:
    # Chips with no serial number, such as the CH340, share one by-id name.
    folders = ("by-id", "by-path") if info.serial_number else ("by-path", "by-id")
    names = (
        str(link)
        for folder in folders
        for link in sorted((links / folder).glob("*"))
        if device_of(str(link)) == device_of(info.device)
    )
    # The USB id alone is that of every FT231X.
    recognised = (info.vid, info.pid) == USB_ID and info.product == USB_PRODUCT
    return Port(
        device=info.device,
        stable_name=next(names, None),
        usb_id=None if info.vid is None else f"{info.vid:04x}:{info.pid:04x}",
        description=info.product or info.description,
        driver="open-source-ris" if recognised else None,
    )
