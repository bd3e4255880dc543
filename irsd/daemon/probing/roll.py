"""Which devices the radio hears, by its last reading."""

import logging

from irsd.model.values import quoted
from irsd.wire.inbound import Reading

log = logging.getLogger(__name__)


class Roll:
    """A roll call of the devices. It logs each one that goes missing, or is heard again."""

    def __init__(self) -> None:
        # Their places in a reading. While nobody is heard it stays, since nobody can be served.
        self.missing: frozenset[int] = frozenset()
        self.is_missing: dict[str, bool] = {}  # for each device, by its id

    @property
    def hears_nobody(self) -> bool:
        return bool(self.is_missing) and all(self.is_missing.values())

    def absence(self) -> str:
        """Say who is missing, and why that may be."""
        names = [quoted(device_id) for device_id, missing in self.is_missing.items() if missing]
        return (
            f"the radio works, but does not hear {' or '.join(names)}. A phone may be too weak, "
            "have dropped, or send nothing. The radio's log has what the base station reports"
        )

    def call(self, reading: Reading) -> None:
        missing = reading.given.missing
        roll = {device.id or "": place in missing for place, device in enumerate(reading.devices)}
        for device_id, is_missing in roll.items():
            if is_missing != self.is_missing.get(device_id, False):
                news = "missing" if is_missing else "heard again"
                log.warning("%s is %s", quoted(device_id), news)
        self.is_missing = roll
        if not self.hears_nobody:
            self.missing = missing
