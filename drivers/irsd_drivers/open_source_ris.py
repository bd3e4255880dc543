"""The driver for TH Köln's Open Source RIS, firmware 1.1."""

from irsd_drivers.board import NoOptions
from irsd_drivers.geometry import Geometry
from irsd_drivers.line import Line
from irsd_drivers.text import TextBoard
from irsd_drivers.text_codec import Dialect

GEOMETRY = Geometry(rows=16, cols=16, bits=1)
USB_ID = (0x0403, 0x6015)  # vendor and product of its FT231X
USB_PRODUCT = "Open Source RIS"  # the name that it gives itself on USB

# Never "\r\n": the firmware discards a command at a carriage return.
DIALECT = Dialect(
    command="!0x{HEX}\n",
    ack="#OK",
    read_command="?Pattern\n",
    read_reply="#0X{HEX}",
    banner="#READY!",
)


class OpenSourceRis(TextBoard):
    """A text board whose dialect and geometry are fixed."""

    options_type = NoOptions
    default_geometry = GEOMETRY
    default_pitch_m = (0.013, 0.020)

    def __init__(self, line: Line, geometry: Geometry, options: NoOptions | None = None) -> None:
        if geometry != GEOMETRY:
            raise ValueError(f"an Open Source RIS has {GEOMETRY}, not {geometry}")
        super().__init__(line, geometry, DIALECT)

    def hello(self) -> str:
        """Get in step with the board by reading its pattern, and return its name."""
        super().hello()
        return USB_PRODUCT
