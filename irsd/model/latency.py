"""The latency that a combined channel H gives, with the best detector, offloading and edge shares.

Each of the three has a closed form: Section II and Algorithm 1 of Bai et al. A device splits its
L bits, of c cycles each. It computes some itself at fˡ cycles a second, and sends the others at
rate R to the edge server, where it has a share fᵉ of the cycles. ϖ is its weight in the mean.

A round trip keeps those forms: the latency is the round trip plus the paper's for what is left
of the task by then.
"""

from dataclasses import dataclass, field

import numpy as np

from irsd.errors import BadInput
from irsd.model.cell import Cell, Tasks, noise_amplitude, snr_scale
from irsd.model.channel import Channel
from irsd.model.link import achieved_nats, best_detector, rates_of
from irsd.model.values import Complexes, Floats, Ints

# Double precision cannot null interference that is further above the noise.
MAX_SNR_DB = 300.0
# Added to a power gain, so that no path at all is still a number of dBm.
LEAST_GAIN = 1e-40
# The SNRs that a real cell's best device may have. Others suggest wrong units.
SANE_SNR_DB = (-40.0, 80.0)
# A device whose uplink feeds fewer cycles a second gets no fair share.
LEAST_LINK_HZ = 1e-100
# For the fair shares. A step at least halves the excess, at first.
MAX_NEWTON_STEPS = 60
# The relative step at which they have converged.
NEWTON_TOLERANCE = 1e-11


@dataclass(slots=True)
class Allocation:
    """The best detector, offloading and edge shares for one pattern, and what they achieve."""

    detector: Complexes  # [M, K] or [F, M, K]
    rate_bps: Floats  # [K]
    offload_bits: Ints  # [K]
    edge_hz: Floats  # [K]: each device's share of the server's cycles a second
    device_latency_s: Floats  # [K]
    latency_s: float  # their weighted mean
    power_dbm: Floats = field(kw_only=True, default_factory=lambda: np.empty(0))  # [K], received


def received_dbm(combined: Complexes, cell: Cell, tasks: Tasks | None = None) -> Floats:
    """Return each device's power [K]: summed over antennas, and averaged over subcarriers."""
    gains = (combined.real**2 + combined.imag**2).sum(axis=-2).reshape(-1, combined.shape[-1])
    gain = gains.mean(axis=0)
    if tasks is not None:
        gain = gain * tasks.boosts(cell) ** 2
    return np.asarray(cell.tx_power_dbm + 10 * np.log10(gain + LEAST_GAIN))


def check_snr(peak_gain: float, cell: Cell) -> None:
    """Refuse gains that are too far above the noise to compute with."""
    if peak_gain * snr_scale(cell) > 10 ** (MAX_SNR_DB / 20):
        raise BadInput(
            f"channel: gains of up to {peak_gain:.3g} are more than {MAX_SNR_DB:g} dB above "
            f"noise_dbm = {cell.noise_dbm:g}, which would overflow. Check their units"
        )


def units_warning(power_dbm: Floats, cell: Cell) -> str | None:
    """Return a warning if no real cell would receive such powers."""
    snr_db = float(power_dbm.max()) - cell.noise_dbm
    lowest_db, highest_db = SANE_SNR_DB
    if lowest_db <= snr_db <= highest_db:
        return None
    return (
        f"the best device has an SNR of {snr_db:.0f} dB. "
        f"Are the channel's units those of noise_dbm = {cell.noise_dbm:g}?"
    )


def edge_shares(tasks: Tasks, rate_bps: Floats, total_hz: float) -> Floats:
    """Return the edge cycles per second [..., K] with the least mean latency (Problem P1-E).

    The paper bisects on the Lagrange multiplier μ. With `level = μ^-½`, each share is
    `max(slope·level − offset, 0)`, where `slope = √(ϖLc)·cR/(fˡ + cR)` and
    `offset = fˡ·cR/(fˡ + cR)`. So this is water-filling, and with scarce capacity some devices
    get nothing.
    """
    link_hz = tasks.cycles_per_bit * rate_bps
    link_share = link_hz / (tasks.local_hz + link_hz)
    slope = np.sqrt(tasks.weights * tasks.bits * tasks.cycles_per_bit) * link_share
    offset = tasks.local_hz * link_share
    served = slope > 0
    while True:
        level = _ratio(total_hz + _total(offset * served), _total(slope * served))
        shares: Floats = np.where(served, slope * level - offset, 0.0)
        if (shares >= 0).all():
            return _at_most(shares, total_hz)
        served &= shares > 0


def fair_edge_shares(tasks: Tasks, rate_bps: Floats, total_hz: float) -> Floats:
    """Return the edge cycles per second [..., K] with the least worst latency.

    To do W cycles at s tasks a second, a device needs `u²/slack − u` of the edge, where u is its
    link's cycles a second and `slack = fˡ + u − W·s`. Newton's method finds the s at which that
    adds up to all there is. It counts down from the s that the weakest device could never
    reach, which keeps the digits of a small slack.
    """
    cycles = tasks.bits * tasks.cycles_per_bit
    link_hz = tasks.cycles_per_bit * rate_bps
    served = (cycles > 0) & (tasks.weights > 0) & (link_hz > LEAST_LINK_HZ)
    cycles = np.where(served, cycles, 1.0)
    link_hz = np.where(served, link_hz, 1.0)

    # The s that each device would reach with an infinite share. All do `lowest − shortfall`.
    limits = (tasks.local_hz + link_hz) / cycles
    lowest = np.where(served, limits, limits.max()).min(axis=-1, keepdims=True)
    headroom = np.where(served, limits - lowest, np.inf)
    # Start from the largest shortfall that any device has with the whole server to itself.
    shortfall_alone = link_hz**2 / (link_hz + total_hz) / cycles - headroom
    shortfall = np.maximum(shortfall_alone.max(axis=-1, keepdims=True), 0)
    for _ in range(MAX_NEWTON_STEPS):
        needed_hz = link_hz**2 / (cycles * (headroom + shortfall))
        shares = np.maximum(needed_hz - link_hz, 0)
        excess_hz = np.maximum(_total(shares) - total_hz, 0)
        slopes = needed_hz / (headroom + shortfall) * (shares > 0)
        step = _ratio(excess_hz, _total(slopes))
        if (step <= NEWTON_TOLERANCE * shortfall).all():
            break
        shortfall = shortfall + step
    return _at_most(shares, total_hz)


def shares_for(objective: str, tasks: Tasks, rate_bps: Floats, cell: Cell) -> Floats:
    """Return the edge cycles per second [..., K]: fair for "worst", and else water-filled."""
    rule = fair_edge_shares if objective == "worst" else edge_shares
    return rule(tasks.beyond(cell.round_trip_s), rate_bps, cell.edge_hz)


def least_latencies(objective: str, tasks: Tasks, rate_bps: Floats, cell: Cell) -> Floats:
    """Return the latencies [..., K] under the best split for those rates, with bits not rounded."""
    edge_hz = shares_for(objective, tasks, rate_bps, cell)
    offload = balanced_offload(tasks.beyond(cell.round_trip_s), rate_bps, edge_hz)
    return (tasks.bits - offload) * tasks.cycles_per_bit / tasks.local_hz


def balanced_offload(tasks: Tasks, rate_bps: Floats, edge_hz: Floats) -> Floats:
    """Return the bits [K] at which local and edge work finish together (Proposition 1).

    That is L·r/(fˡ + r), where r = cR·fᵉ/(cR + fᵉ) is the speed of upload and edge in series.
    A device with no rate or no edge share offloads nothing.
    """
    link_hz = tasks.cycles_per_bit * rate_bps
    remote_hz = _ratio(link_hz * edge_hz, link_hz + edge_hz)
    return tasks.bits * remote_hz / (tasks.local_hz + remote_hz)


def device_latency(
    tasks: Tasks, rate_bps: Floats, edge_hz: Floats, offload: Floats, round_trip_s: float = 0.0
) -> Floats:
    """Return each latency [K]: the later of the local work, and the upload with the edge work."""
    local_s = (tasks.bits - offload) * tasks.cycles_per_bit / tasks.local_hz
    edge_s = _ratio(offload, rate_bps) + _ratio(offload * tasks.cycles_per_bit, edge_hz)
    return np.maximum(local_s, edge_s + round_trip_s * (offload > 0))


def allocate(
    combined: Complexes, tasks: Tasks, cell: Cell, objective: str = "latency"
) -> Allocation:
    """Return the best allocation for H [M, K] or [F, M, K], with whole bits offloaded."""
    sends = tasks.senders(objective)
    scaled = combined * (snr_scale(cell) * tasks.boosts(cell) * sends)
    detector = best_detector(scaled, cell) * sends
    rate_bps = rates_of(achieved_nats(scaled, detector, cell), cell, int(sends.sum()))
    edge_hz = shares_for(objective, tasks, rate_bps, cell)
    balanced = balanced_offload(tasks.beyond(cell.round_trip_s), rate_bps, edge_hz)
    rounded_down = np.floor(balanced)
    rounded_up = np.minimum(np.ceil(balanced), np.floor(tasks.bits))
    choices = np.stack([rounded_down, rounded_up])
    with np.errstate(over="ignore"):  # one bit over a rate near zero takes for ever
        latencies = device_latency(tasks, rate_bps, edge_hz, choices, cell.round_trip_s)
    offload = np.where(latencies[1] < latencies[0], rounded_up, rounded_down)
    latency_s = latencies.min(axis=0)
    return Allocation(
        detector / noise_amplitude(cell),
        rate_bps,
        offload.astype(np.int64),
        edge_hz,
        latency_s,
        float(tasks.weights @ latency_s),
        power_dbm=received_dbm(combined, cell, tasks),
    )


def allocate_for(
    channel: Channel, reflection: Complexes, tasks: Tasks, cell: Cell, objective: str = "latency"
) -> Allocation:
    """Return the best allocation under a reflection [N]."""
    return allocate(channel.combined(reflection), tasks, cell, objective)


def _total(values: Floats) -> Floats:
    """Sum over the devices."""
    return np.asarray(values.sum(axis=-1, keepdims=True))


def _at_most(shares: Floats, total_hz: float) -> Floats:
    """Scale the shares down where rounding has handed out more than there is."""
    return shares * np.minimum(total_hz / np.maximum(_total(shares), 1e-280), 1)


def _ratio(top: Floats, bottom: Floats) -> Floats:
    """Divide, with 0 where the divisor is 0."""
    return top / np.where(bottom > 0, bottom, np.inf)
