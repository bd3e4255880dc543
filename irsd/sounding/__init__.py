"""Probe patterns and channel fits, with no I/O."""
