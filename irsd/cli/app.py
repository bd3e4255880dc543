"""The commands of `irsd`, as its help groups them."""

from collections.abc import Callable

from irsd.cli.commands.aim import aim
from irsd.cli.commands.calibrate import calibrate
from irsd.cli.commands.check import check
from irsd.cli.commands.compare import compare
from irsd.cli.commands.edge import edge
from irsd.cli.commands.export import export
from irsd.cli.commands.fit import fit
from irsd.cli.commands.hold import hold
from irsd.cli.commands.keygen import keygen
from irsd.cli.commands.measure import measure
from irsd.cli.commands.offload import offload
from irsd.cli.commands.plot import plot
from irsd.cli.commands.ports import ports
from irsd.cli.commands.radio import radio
from irsd.cli.commands.resume import resume
from irsd.cli.commands.run import run
from irsd.cli.commands.save import save
from irsd.cli.commands.send import send
from irsd.cli.commands.set_pattern import set_pattern
from irsd.cli.commands.solve import solve
from irsd.cli.commands.sound import sound
from irsd.cli.commands.status import status
from irsd.cli.commands.sweep import sweep
from irsd.cli.commands.up import up
from irsd.cli.commands.watch import watch
from irsd.cli.commands.web import web
from irsd.cli.commands.write import write
from irsd.cli.program import make_app

app = make_app("Steer an intelligent reflecting surface so that edge offloading finishes sooner.")

# The commands under each heading of the help. Typer calls such a section a panel.
PANELS: dict[str, tuple[Callable[..., None], ...]] = {
    "Set up and run": (up, run, radio, check, calibrate, ports, write, keygen),
    "Operate": (status, watch, web, hold, resume, set_pattern, save, aim, sound),
    "Offload": (edge, offload, compare),
    "Files": (solve, send, fit),
    "Experiments": (measure, sweep, export, plot),
}
for heading, commands in PANELS.items():
    for command in commands:
        name = "set" if command is set_pattern else command.__name__
        app.command(name, rich_help_panel=heading)(command)
