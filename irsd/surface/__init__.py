"""Panels, their threads, links and wiring."""
