"""Times, powers, decisions and fits in plain text, as several commands print them."""

from collections.abc import Sequence

from irsd.model.values import printable
from irsd.wire.header import Json
from irsd.wire.messages import DeviceDecision, FitReport

# The most elements or columns that one line lists.
MAX_LISTED = 16
# The most powers that one line lists.
MAX_POWERS = 8
# A power at or under this means that there is no path at all.
NO_PATH_DBM = -350.0
# Stands for a figure that the readings do not fix.
UNKNOWN = "?"
# From this length on, a duration is given in minutes.
MINUTES_FROM_S = 120


def plural(count: int, noun: str) -> str:
    """Return the noun, with an s if there are several."""
    return f"{noun}s" if count > 1 else noun


def milliseconds(seconds: float) -> str:
    """Return a time as in "12.34 ms"."""
    return f"{seconds * 1e3:.2f} ms"


def duration(seconds: float) -> str:
    """Return a time to two or three digits, in the unit that suits it."""
    if seconds < 0.01:
        return f"{seconds * 1e3:.1f} ms"
    if seconds < 1:
        return f"{seconds * 1e3:.0f} ms"
    if seconds < 10:
        return f"{seconds:.1f} s"
    if seconds < MINUTES_FROM_S:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} minutes"


def latencies(latency_s: float, no_irs_latency_s: float | None) -> str:
    """Return the latency with the surface and without it, and the change in percent."""
    if no_irs_latency_s is None:
        return f"{milliseconds(latency_s)} with the IRS"
    text = f"{milliseconds(latency_s)} with the IRS, {milliseconds(no_irs_latency_s)} without"
    if no_irs_latency_s:
        text += f" ({latency_s / no_irs_latency_s - 1:+.1%})"
    return text


def level(power_dbm: float | None) -> str:
    """Return one power, with no unit."""
    if power_dbm is None:
        return UNKNOWN
    return f"{power_dbm:.1f}" if power_dbm > NO_PATH_DBM else "-inf"


def dbm(values: Sequence[float | None]) -> str:
    """Return the first few powers, as in "-61.2, -70.4 dBm"."""
    text = ", ".join(map(level, values[:MAX_POWERS]))
    if len(values) > MAX_POWERS:
        text += ", …"
    return f"{text} dBm"


def powers(devices: Sequence[DeviceDecision], is_measured: bool) -> str:
    """Return each device's power with the surface and without it, and say what is predicted."""
    with_irs = dbm([device["power_dbm"] for device in devices])
    no_irs_dbm = [device["no_irs_power_dbm"] for device in devices]
    if all(power_dbm is None for power_dbm in no_irs_dbm):
        return f"{with_irs} {'measured' if is_measured else 'predicted'} with the IRS"
    without = dbm(no_irs_dbm)
    if is_measured:
        return f"{with_irs} measured with the IRS, {without} predicted without"
    return f"{with_irs} with the IRS, {without} without, both predicted"


def decision(seq: int, latency_text: str, power_text: str) -> str:
    """Return the line for one decision, from the texts of `latencies` and `powers`."""
    return f"{seq:>4}  {latency_text}; {power_text}"


class MeanLatency:
    """The last line after many decisions: their mean latency."""

    def __init__(self) -> None:
        self._count = 0
        self._total_s = 0.0
        self._no_irs_total_s: float | None = 0.0  # None once one is unknown

    def add(self, latency_s: float, no_irs_latency_s: float | None) -> None:
        """Count one decision."""
        self._count += 1
        self._total_s += latency_s
        if no_irs_latency_s is None or self._no_irs_total_s is None:
            self._no_irs_total_s = None
        else:
            self._no_irs_total_s += no_irs_latency_s

    def __str__(self) -> str:
        if not self._count:
            return "no decisions"
        no_irs_s = None if self._no_irs_total_s is None else self._no_irs_total_s / self._count
        means = latencies(self._total_s / self._count, no_irs_s)
        return f"mean of {self._count}: {means}, as predicted"


def fit_quality(fit: FitReport | Json) -> str:
    """Say how well a fit predicts readings. It is a round's, or the report of `irsd fit`."""
    name = "sparse fit" if fit["kind"] == "waves" else "fit"
    text = (
        f"the {name} predicts held-out readings within {fit['held_out_error_db']:.2f} dB RMS, "
        f"and explains {max(fit['explained'], 0):.0%} of their variation"
    )
    unresolved = fit["unresolved_elements"]
    if unresolved:
        numbers = ", ".join(map(str, unresolved[:MAX_LISTED]))
        text += f"; it cannot resolve {plural(len(unresolved), 'element')} {numbers}"
    if len(unresolved) > MAX_LISTED:
        text += f" and {len(unresolved) - MAX_LISTED} more"
    return text


def channel_source(source: Json) -> str:
    """Say which arrays of a channel file were read, and along which axes."""
    if source["kind"] == "recording":
        return "this solves the recorded estimates anew. `irsd export` shows what the run achieved"
    arrays = source["arrays"]
    parts = []
    for role, array in arrays.items():
        name = f"conj {array['name']}" if array["conjugated"] else array["name"]
        parts.append(f"{role} = {name} {array['shape']} as {array['axes'] or 'one number'}")
    text = printable(f"read {', '.join(parts)}; T={source['realisations']}")

    is_g_transposed = "G" in arrays and "NM" in arrays["G"]["axes"]
    if is_g_transposed and not arrays["h_r"]["conjugated"]:
        text += "\nG is stored as [N, M]. If the file means h_rᴴ·Θ·G, add --hermitian"
    return text
