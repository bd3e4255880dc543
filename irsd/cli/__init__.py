"""The `irsd` program. It only parses the command line, calls the other packages, and prints."""

from irsd.cli.app import main

__all__ = ["main"]
