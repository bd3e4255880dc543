"""Calibration files: what each state of an element reflects, by frequency."""

from irsd.files.calibration.calibration_file import read_calibration
from irsd.files.calibration.response import MAX_GAIN_DB

__all__ = ["MAX_GAIN_DB", "read_calibration"]
