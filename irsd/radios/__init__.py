"""Instruments that answer probes: clients of the daemon, as any radio is."""
