"""Emulated boards, channel and radio, and the studies that run on them."""
