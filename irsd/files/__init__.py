"""Channel, pattern, calibration and recording files."""
