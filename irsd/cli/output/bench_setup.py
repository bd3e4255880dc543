"""A config's panels, radios and sounding plan in plain text, for `irsd check`."""

from collections.abc import Sized

import numpy as np

from irsd.cli.output.reports import MINUTES_FROM_S, duration, milliseconds
from irsd.config import Config, PanelConfig
from irsd.config.radios import AnyRadio
from irsd.model.stored import StoredPatterns
from irsd.model.values import printable, quoted
from irsd.radios.instrument import SANE_DBM
from irsd.sounding.plan import FEW_READINGS, Plan
from irsd.surface.trial import ProbeReport

# No receiver gets more than this through the air, so a higher reading earns a warning.
STRONGEST_DBM = 5.0
# What a radio's level is, by each unit other than dBm.
OTHER_UNITS = {"dbfs": "in dB of full scale", "snr": "an SNR"}


def link_and_devices(config: Config) -> str:
    """Name the config's devices, and describe their uplink."""
    cell = config.defaults.cell
    names = [device.id or f"ue{number}" for number, device in enumerate(config.devices, 1)]
    link = f"{cell.access}, {cell.bandwidth_hz / 1e6:g} MHz, with noise at {cell.noise_dbm:g} dBm"
    return printable(f"devices: {', '.join(names)}; their uplink is {link}")


def stored_patterns(stored: StoredPatterns) -> str:
    """Count the stored patterns, and say what is odd about them."""
    names = [quoted(name) for name in stored.names if name]
    text = f"patterns: {len(stored)} are stored, {len(names)} with names"
    if names:
        text += f", from {names[0]} to {names[-1]}"
    repeats = len(stored) - len(stored.distinct)
    if repeats:
        text += f"; {repeats} repeat an earlier one"
    if not stored.has_states:
        text += "; their states are not known"
    return text


def panel_config(name: str, panel: PanelConfig, carrier_hz: float | None) -> str:
    """Describe a panel: its board, its shape, and what each state reflects."""
    remarks: list[str] = []  # on the files that the reflections were read from
    reflections = panel.reflections(carrier_hz, remarks.append)
    states = ", ".join(_phase_and_gain(reflection) for reflection in reflections)
    at_carrier = f" at {carrier_hz / 1e9:g} GHz" if remarks and carrier_hz else ""
    lines = [
        f"{name}: {panel.driver} on {panel.port}, {panel.shape}",
        f"states{at_carrier}: {states}",
        *remarks,
    ]
    if panel.board().on_trust:
        lines.append("it acknowledges nothing, so its patterns are taken on trust")
    return "\n  ".join(map(printable, lines))


def _phase_and_gain(reflection: complex) -> str:
    # The floor keeps the logarithm finite, and the tiny addition keeps 0 dB from showing as -0.0.
    gain_db = 20 * np.log10(max(abs(reflection), 1e-15)) + 1e-9
    return f"{np.degrees(np.angle(reflection)):.0f}° at {gain_db:.1f} dB"


def probed_panel(report: ProbeReport) -> str:
    """Say what a board that passed its test has shown."""
    if report.on_trust:
        tested = "patterns were sent, and only trust says that they latched"
    elif report.read_back:
        tested = "write and read-back work"
    else:
        tested = "write works. The board is left at all zeros, or at its first stored beam"
    return f"  OK: {report.identity}; {tested}; round trip {milliseconds(report.round_trip_s)}"


def radio_config(name: str, radio: AnyRadio) -> str:
    """Name a radio, with a note if its level is no dBm or its readings are slow."""
    lines = [name]
    if radio.level_unit != "dbm":
        offset = f"offset_db = {radio.offset_db:g}" if radio.offset_db else "offset_db"
        lines.append(
            f"note: its level is {OTHER_UNITS[radio.level_unit]}, which is no dBm. That finds the "
            "best pattern all the same, but irsd's dBm and latencies are true only if "
            f"{offset} makes it dBm"
        )
    if radio.wait_s:
        lines.append(f"a reading that surely follows the probe takes {duration(radio.wait_s)}")
    return "\n  ".join(lines)


def probed_radio(radio: AnyRadio, level: float, gains: Sized | None, took_s: float) -> str:
    """Give a radio's test reading, with a warning if no real link could give that level."""
    is_dbm = radio.level_unit == "dbm" or radio.offset_db
    unit = "dBm" if is_dbm else "dB"
    band = "" if gains is None else f" over {len(gains)} subcarriers"
    reading = f"{level:.1f} {unit}{band}, in {milliseconds(took_s)}"
    if is_dbm and level > STRONGEST_DBM:
        return f"  warning: {reading}. That is more than reaches a receiver through the air"
    if radio.kind == "stream" and radio.level_unit == "dbfs" and level > radio.offset_db:
        return f"  warning: {reading}. That is over full scale"
    if level < SANE_DBM[0]:
        return f"  warning: {reading}. That is under any noise"
    return f"  OK: {reading}"


def sounding_plan(plan: Plan, boards_s: float, radios_s: float) -> str:
    """Say what a round probes, and how long it takes if each reading takes those two times."""
    among = f"{len(plan.stored)} patterns" if plan.stored else f"{len(plan.leaders)} groups"
    round_s = plan.readings * (boards_s + radios_s)
    text = f"sounding: {plan.mode}, {among}, up to {plan.readings} readings. "
    text += f"A round takes {round_s:.1f} s"
    if round_s >= MINUTES_FROM_S:
        text += f" ({duration(round_s)})"
    if radios_s:
        text += " on these boards and radios, plus the fit"
    else:
        text += " on these boards, plus the radio's time to measure and the fit"
    if plan.advice:
        severity = "note" if plan.readings >= FEW_READINGS else "warning"
        text += f"\n{severity}: {plan.advice}"
    return text
