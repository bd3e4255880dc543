"""Which devices the radio hears, by its last reading."""

import logging

from irsd.model.values import quoted
from irsd.wire.inbound import Reading

log = logging.getLogger(__name__)


class Roll:
    """A roll call of the devices. It logs each one that goes missing, or is heard again."""

    def __init__(self) -> None:
        self.missing: frozenset[int] = frozenset()  # their places in a reading
        self.is_missing: dict[str, bool] = {}  # for each device, by its id

    def call(self, reading: Reading) -> None:
        missing = reading.given.missing
        roll = {device.id or "": place in missing for place, device in enumerate(reading.devices)}
        for device_id, is_missing in roll.items():
            if is_missing != self.is_missing.get(device_id, False):
                news = "missing" if is_missing else "heard again"
                log.warning("%s is %s", quoted(device_id), news)
        self.missing = missing
        self.is_missing = roll
