"""Plain text for people."""

from collections.abc import Sequence, Sized

import numpy as np

from irsd.config import Config, PanelConfig
from irsd.config.radios import AnyRadio
from irsd.model.stored import StoredPatterns
from irsd.model.values import printable, quoted
from irsd.radios.instrument import SANE_DBM
from irsd.sounding.plan import FEW_READINGS, Plan
from irsd.surface.trial import ProbeReport
from irsd.wire.header import Json
from irsd_drivers.ports import Port

MAX_LISTED, MAX_POWERS = 16, 8
ON_TRUST = "it acknowledges nothing, so its patterns are taken on trust"
UNITS = {"dbfs": "in dB of full scale", "snr": "an SNR"}
STRONGEST_DBM = 5.0
NO_PATH_DBM = -350.0
POWER_KEYS = ("power_dbm", "no_irs_power_dbm")


def milliseconds(seconds: float) -> str:
    return f"{seconds * 1e3:.2f} ms"


def duration(seconds: float) -> str:
    if seconds < 1:
        return f"{seconds * 1e3:.{1 if seconds < 0.01 else 0}f} ms"
    return f"{seconds:.{int(seconds < 10)}f} s" if seconds < 120 else f"{seconds / 60:.0f} minutes"


def latencies(latency_s: float, no_irs_latency_s: float) -> str:
    change = f" ({latency_s / no_irs_latency_s - 1:+.1%})" if no_irs_latency_s else ""
    return (
        f"{milliseconds(latency_s)} with the IRS, {milliseconds(no_irs_latency_s)} without{change}"
    )


def dbm(values: Sequence[float]) -> str:
    shown = ", ".join(
        f"{value:.1f}" if value > NO_PATH_DBM else "-inf" for value in values[:MAX_POWERS]
    )
    return f"{shown}{', …' * (len(values) > MAX_POWERS)} dBm"


def powers(decision: Json) -> str:
    lit, bare = (dbm([d[key] for d in decision["devices"]]) for key in POWER_KEYS)
    if decision.get("power_is_measured"):
        return f"{lit} measured with the IRS, {bare} predicted without"
    return f"{lit} with the IRS, {bare} without, both predicted"


def decision(message: Json) -> str:
    times = latencies(message["latency_s"], message["no_irs_latency_s"])
    return f"{message['seq']:>4}  {times}; {powers(message)}"


class Summary:
    """The mean of many decisions."""

    def __init__(self) -> None:
        self.count = 0
        self._sums = np.zeros(2)

    def add(self, message: Json) -> None:
        self.count += 1
        self._sums += (message["latency_s"], message["no_irs_latency_s"])

    def __str__(self) -> str:
        if not self.count:
            return "no decisions"
        return f"mean of {self.count}: {latencies(*self._sums / self.count)}, as predicted"


def panel_config(name: str, panel: PanelConfig, carrier_hz: float | None) -> str:
    taken: list[str] = []
    states = ", ".join(
        f"{np.degrees(np.angle(r)):.0f}° at {20 * np.log10(max(abs(r), 1e-15)) + 1e-9:.1f} dB"
        for r in panel.reflections(carrier_hz, taken.append)
    )
    at = f" at {carrier_hz / 1e9:g} GHz" if taken and carrier_hz else ""
    lines = [
        f"{name}: {panel.driver} on {panel.port}, {panel.shape}",
        f"states{at}: {states}",
        *taken,
    ]
    lines += [ON_TRUST] * panel.board().on_trust
    return "\n  ".join(map(printable, lines))


def link_and_devices(config: Config) -> str:
    cell, names = (
        config.defaults.cell,
        [own.id or f"ue{n}" for n, own in enumerate(config.devices, 1)],
    )
    link = f"{cell.access}, {cell.bandwidth_hz / 1e6:g} MHz, with noise at {cell.noise_dbm:g} dBm"
    return printable(f"devices: {', '.join(names)}; their uplink is {link}")


def stored_patterns(stored: StoredPatterns) -> str:
    names = [quoted(name) for name in stored.names if name]
    text = f"patterns: {len(stored)} are stored, {len(names)} with names"
    text += f", from {names[0]} to {names[-1]}" if names else ""
    if repeats := len(stored) - len(stored.distinct):
        text += f"; {repeats} repeat an earlier one"
    return text + "; their states are not known" * (not stored.has_states)


def probed_panel(report: ProbeReport) -> str:
    tested = (
        "write and read-back work"
        if report.read_back
        else "write works. The board is left at all zeros, or at its first stored beam"
    )
    if report.on_trust:
        tested = "patterns were sent, and only trust says that they latched"
    return f"  OK: {report.identity}; {tested}; round trip {milliseconds(report.round_trip_s)}"


def radio_config(name: str, radio: AnyRadio) -> str:
    lines = [name]
    if (unit := radio.level_unit) != "dbm":
        own = f"offset_db = {radio.offset_db:g}" if radio.offset_db else "offset_db"
        lines.append(
            f"note: its level is {UNITS[unit]}, which is no dBm. That finds the best pattern all "
            f"the same, but irsd's dBm and latencies are true only if {own} makes it dBm"
        )
    if radio.wait_s:
        lines.append(f"a reading that surely follows the probe takes {duration(radio.wait_s)}")
    return "\n  ".join(lines)


def probed_radio(radio: AnyRadio, level: float, gains: Sized | None, took_s: float) -> str:
    band = "" if gains is None else f" over {len(gains)} subcarriers"
    is_dbm = radio.level_unit == "dbm" or radio.offset_db
    text = f"{level:.1f} {'dBm' if is_dbm else 'dB'}{band}, in {milliseconds(took_s)}"
    if is_dbm and level > STRONGEST_DBM:
        return f"  warning: {text}. That is more than reaches a receiver through the air"
    is_over = radio.kind == "stream" and radio.level_unit == "dbfs" and level > radio.offset_db
    if is_over or level < SANE_DBM[0]:
        return f"  warning: {text}. That is {'over full scale' if is_over else 'under any noise'}"
    return f"  OK: {text}"


def sounding_plan(plan: Plan, boards_s: float, radios_s: float) -> str:
    among = f"{len(plan.stored)} patterns" if plan.stored else f"{len(plan.leaders)} groups"
    round_s = plan.readings * (boards_s + radios_s)
    text = f"sounding: {plan.mode}, {among}, up to {plan.readings} readings. "
    text += f"A round takes {round_s:.1f} s" + f" ({duration(round_s)})" * (round_s >= 120)
    if radios_s:
        text += " on these boards and radios, plus the fit"
    else:
        text += " on these boards, plus the radio's time to measure and the fit"
    return text + (
        f"\n{'note' if plan.readings >= FEW_READINGS else 'warning'}: {plan.advice}"
        if plan.advice
        else ""
    )


def port(found: Port) -> str:
    text = f"{found.device}  {found.usb_id or ''}  {printable(found.description)}"
    if found.driver:
        text += f'\n  driver = "{found.driver}"'
    return text + f'\n  port = "{found.stable_name or found.device}"'


def fit_quality(fit: Json) -> str:
    text = (
        f"the {'sparse ' * (fit['kind'] == 'waves')}fit predicts held-out readings within "
        f"{fit['held_out_error_db']:.2f} dB RMS, "
        f"and explains {max(fit['explained'], 0):.0%} of their variation"
    )
    if unresolved := fit["unresolved_elements"]:
        listed = ", ".join(map(str, unresolved[:MAX_LISTED]))
        more = f" and {len(unresolved) - MAX_LISTED} more" if len(unresolved) > MAX_LISTED else ""
        text += f"; it cannot resolve element{'s' * (len(unresolved) > 1)} {listed}{more}"
    return text


def channel_source(taken: Json) -> str:
    if taken["kind"] == "recording":
        return "this solves the recorded estimates anew. `irsd export` shows what the run achieved"
    parts = [
        f"{role} = {'conj ' * array['conjugated']}{array['name']} {array['shape']} as "
        f"{array['axes'] or 'one number'}"
        for role, array in taken["arrays"].items()
    ]
    turned = (
        "NM" in taken["arrays"].get("G", {}).get("axes", "")
        and not taken["arrays"]["h_r"]["conjugated"]
    )
    hint = "\nG is stored as [N, M]. If the file means h_rᴴ·Θ·G, add --hermitian" * turned
    return printable(f"read {', '.join(parts)}; T={taken['realisations']}") + hint
