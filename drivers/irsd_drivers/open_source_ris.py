"""TH Köln's Open Source RIS, firmware 1.1."""

from irsd_drivers.board import NoOptions
from irsd_drivers.geometry import Geometry
from irsd_drivers.line import Line
from irsd_drivers.text import TextBoard
from irsd_drivers.text_codec import Dialect

GEOMETRY = Geometry(rows=16, cols=16, bits=1)
USB_ID = (0x0403, 0x6015)
USB_PRODUCT = "Open Source RIS"

# Never "\r\n": the firmware discards a command at a carriage return.
DIALECT = Dialect(
    command="!0x{HEX}\n",
    ack="#OK",
    read_command="?Pattern\n",
    read_reply="#0X{HEX}",
    banner="#READY!",
)


class OpenSourceRis(TextBoard):
    options_type = NoOptions
    default_geometry = GEOMETRY
    default_pitch_m = (0.013, 0.020)

    def __init__(self, line: Line, geometry: Geometry, options: NoOptions | None = None) -> None:
        if geometry != GEOMETRY:
            raise ValueError(f"an Open Source RIS has {GEOMETRY}, not {geometry}")
        super().__init__(line, geometry, DIALECT)

    def hello(self) -> str:
        super().hello()
        return USB_PRODUCT
