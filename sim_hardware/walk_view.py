"""What the walk looks like: live in a terminal, and as a picture."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from rich.text import Text

from irsd.cli.output.plots import new_figure, save_figure
from irsd.model.values import Floats
from sim_hardware.walk import AZIMUTHS_DEG, Moment, Scene

BARS = " ▁▂▃▄▅▆▇█"
RANGE_DB = 24.0  # from a full bar to an empty one
# The label of each power of a `Moment` that is shown.
SCHEMES = {"best": "best possible", "tracked": "irsd", "held": "first pattern, held"}


def plainly(moment: Moment) -> str:
    """Describe a moment in one line, for output that is no terminal."""
    powers = ", ".join(f"{name} {getattr(moment, key):.1f}" for key, name in SCHEMES.items())
    return f"device at {moment.azimuth_deg:+3.0f}° | dBm: {powers}"


def render(moment: Moment, beam_db: Floats) -> Text:
    """Draw the beam over azimuth, the device's place under it, and a bar for each power."""
    text = Text()
    heights = np.clip(1 + beam_db / RANGE_DB, 0, 1) * 3  # in lines of text
    for level in (2, 1, 0):
        bars = "".join(BARS[round(8 * part)] for part in np.clip(heights - level, 0, 1))
        text.append("beam" if level == 1 else "    ").append(f"   {bars}\n", "cyan")
    at = int(np.abs(AZIMUTHS_DEG - moment.azimuth_deg).argmin())
    text.append("-60°   " + "─" * at).append("▲", "bold red")
    text.append("─" * (len(AZIMUTHS_DEG) - at - 1) + " +60°\n")
    for (key, name), colour in zip(SCHEMES.items(), ("white", "green", "yellow"), strict=True):
        power_dbm = getattr(moment, key)
        length = round(np.clip(40 + (power_dbm - moment.best) * 40 / RANGE_DB, 0, 44))
        text.append(f"{name:<20}{power_dbm:6.1f} dBm ").append("█" * length + "\n", colour)
    return text


def draw(path: Path, scene: Scene, moments: Sequence[Moment]) -> None:
    """Save a picture of the last pattern, and of the beam and the powers over time."""
    figure = new_figure(path, 10, 3)
    pattern, beam, power = figure.subplots(1, 3, width_ratios=[1, 1.6, 1.9])
    times = np.array([moment.time_s - moments[0].time_s for moment in moments])
    pattern.imshow(moments[-1].states.reshape(16, 16), "Blues", vmin=-0.3, aspect=0.65)
    pattern.set(title="The last pattern", xticks=[], yticks=[])
    beams = np.transpose([scene.beam_db(moment) for moment in moments])
    beam.pcolormesh(times, AZIMUTHS_DEG, beams, vmin=-RANGE_DB, vmax=0)
    beam.plot(times, [moment.azimuth_deg for moment in moments], "r--", linewidth=1, label="device")
    beam.set(title="The beam", xlabel="time (s)", ylabel="azimuth (°)")
    beam.legend(fontsize="small")
    for (key, name), colour in zip(SCHEMES.items(), ("0.5", "C0", "C1"), strict=True):
        power.plot(times, [getattr(moment, key) for moment in moments], colour, label=name)
    power.set(title="Received power", xlabel="time (s)", ylabel="dBm")
    power.grid(alpha=0.3)
    figure.legend(
        *power.get_legend_handles_labels(), loc="outside lower right", ncols=3, frameon=False
    )
    save_figure(figure, path)
