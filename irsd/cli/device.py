"""The `irsd` program of a device's install, which has only the command `irsd offload`."""

from irsd.starting import quiet_start

DESCRIPTION = "This install is for a device. Run other commands where all of irsd is installed."


def main() -> None:
    with quiet_start():
        from irsd.cli.commands.offload import offload
        from irsd.cli.program import make_app, run_app
    app = make_app(DESCRIPTION, distribution="irsd-device")
    app.command()(offload)
    run_app(app, "irsd")
