"""Starts the `irsd-sim` program."""

import signal

from irsd.starting import quiet_start


def main() -> None:
    """Run the command that the command line names."""
    with quiet_start():
        from irsd.cli.program import run_app
        from sim_hardware.cli import app
    # SIGTERM acts as Ctrl-C: links and child processes are cleaned up, and a stopped study fails.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    run_app(app, "irsd-sim")


if __name__ == "__main__":
    main()
