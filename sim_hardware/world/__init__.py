"""Channels, and the radio that sees them."""
