"""The paper's definitions, written out with none of irsd's code."""

import itertools

import numpy as np


def watts(dbm):
    return 10 ** ((dbm - 30) / 10)


def combined(channel, reflection):
    arrays = channel.arrays
    if "G" in arrays:
        return arrays["h_d"] + arrays["G"] @ np.diag(reflection) @ arrays["h_r"]
    return arrays["h_d"] + arrays["cascade"] @ reflection


def latency_s(h, detector, offload_bits, edge_hz, devices, cell):
    total = 0.0
    for k, device in enumerate(devices):
        w = detector[:, k]
        heard = [watts(cell.tx_power_dbm) * abs(np.vdot(w, column)) ** 2 for column in h.T]
        heard = [gain * bool(other.task_bits) for gain, other in zip(heard, devices, strict=True)]
        noise = watts(cell.noise_dbm) * np.vdot(w, w).real
        local = (device.task_bits - offload_bits[k]) * device.cycles_per_bit / device.local_hz
        remote = 0.0
        if offload_bits[k]:
            sinr = heard[k] / (sum(heard[:k] + heard[k + 1 :]) + noise)
            rate = cell.bandwidth_hz * np.log2(1 + sinr)
            remote = offload_bits[k] * (1 / rate + device.cycles_per_bit / edge_hz[k])
        total += device.weight * max(local, remote)
    return total / sum(device.weight for device in devices if device.task_bits)


def decision_latency_s(channel, decision, devices, cell):
    h = combined(channel, decision.reflection)
    return latency_s(h, decision.detector, decision.offload_bits, decision.edge_hz, devices, cell)


def message_latency_s(channel, reflection, message, devices, cell):
    detector = np.array(message["detector"]["re"]) + 1j * np.array(message["detector"]["im"])
    offload, edge = ([d[key] for d in message["devices"]] for key in ("offload_bits", "edge_hz"))
    return latency_s(combined(channel, reflection), detector, offload, edge, devices, cell)


def best_latencies_s(h, devices, cell):
    """For many H [P, M, K], with the edge shares by the paper's bisection on μ."""
    snr = watts(cell.tx_power_dbm) / watts(cell.noise_dbm)
    covariance = np.eye(h.shape[1]) + snr * h @ h.conj().swapaxes(1, 2)
    errors = 1 - snr * (h.conj() * np.linalg.solve(covariance, h)).sum(axis=1).real
    rate = -cell.bandwidth_hz * np.log2(errors) + 1e-30
    bits, cycles, local, weight = np.array(
        [(d.task_bits, d.cycles_per_bit, d.local_hz, d.weight) for d in devices]
    ).T
    weight = weight / weight.sum()
    low, high = np.full((len(h), 1), -100.0), np.zeros((len(h), 1))
    for _ in range(60):
        log_mu = (low + high) / 2
        wanted = np.sqrt(weight * bits * cycles**3 / np.exp(log_mu)) * rate - cycles * rate * local
        edge = np.maximum(wanted, 0) / (local + cycles * rate)
        over = edge.sum(axis=1, keepdims=True) > cell.edge_hz
        low, high = np.where(over, log_mu, low), np.where(over, high, log_mu)
    top = bits * cycles**2 * rate + bits * cycles * edge
    return top / (edge * local + cycles * rate * (edge + local)) @ weight


def exhaustive_latency_s(channel, rows, devices, cell):
    """Try every pattern. `rows` lists each element's reflections."""
    patterns = np.array(list(itertools.product(*rows)))
    h = channel.h_d + np.moveaxis(channel.cascade @ patterns.T, 2, 0)
    return best_latencies_s(h, devices, cell).min()


def link_rates_bps(h, devices, cell):
    """For H [M, K] or [F, M, K] on any link, with each device's own best detector."""
    h = h.reshape(-1, *h.shape[-2:]) * np.sqrt(watts(cell.tx_power_dbm) / watts(cell.noise_dbm))
    senders, rates = [k for k, d in enumerate(devices) if d.task_bits], np.zeros(len(devices))
    for k in senders:
        others = [j for j in senders if j != k and cell.access == "simultaneous"]
        sinr = [
            np.vdot(
                gains[:, k],
                np.linalg.solve(
                    np.eye(len(gains)) + gains[:, others] @ gains[:, others].conj().T, gains[:, k]
                ),
            ).real
            for gains in h
        ]
        per_hz = min(
            cell.efficiency * np.log2(1 + np.array(sinr)).mean(), cell.max_bits_per_hz or 1e9
        )
        rates[k] = cell.bandwidth_hz * per_hz / (len(senders) if cell.access == "scheduled" else 1)
    return rates


def split_latency_s(device, rate, offload, edge_hz, cell):
    local = (device.task_bits - offload) * device.cycles_per_bit / device.local_hz
    if not offload:
        return local
    return max(
        local, cell.round_trip_s + offload / rate + offload * device.cycles_per_bit / edge_hz
    )


def least_worst_s(rates, devices, cell):
    """Bisect on the latency, at which each device needs a known share of the edge."""
    counted = [(d, r) for d, r in zip(devices, rates, strict=True) if d.task_bits and d.weight]
    low, high = 0.0, max(d.task_bits * d.cycles_per_bit / d.local_hz for d, _ in counted)
    for _ in range(60):
        limit, needed = (low + high) / 2, 0.0
        for device, rate in counted:
            bits = device.task_bits - limit * device.local_hz / device.cycles_per_bit
            if bits > 0:
                left = limit - cell.round_trip_s - bits / rate
                needed += bits * device.cycles_per_bit / left if left > 0 else np.inf
        low, high = (limit, high) if needed > cell.edge_hz else (low, limit)
    return high
