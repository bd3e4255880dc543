"""The `irsd` program. It only parses the command line, calls the other packages, and prints."""

from irsd.starting import quiet_start

__all__ = ["main"]


def main() -> None:
    """Run the command that the command line names."""
    with quiet_start():
        from irsd.cli.app import app
        from irsd.cli.program import run_app
    run_app(app, "irsd")
