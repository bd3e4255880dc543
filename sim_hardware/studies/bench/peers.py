"""What a researcher would write with a good library: continuous phases, then rounding.

Both peers get the closed-form blocks, the exact gradient, the cheaper channel form,
and the start that the gradient at the direct channel asks for.
"""

from collections.abc import Sequence

import numpy as np
from scipy.optimize import minimize

from irsd import Cell, Channel, Codebook, Device
from irsd.model.cell import Tasks, snr_scale
from irsd.model.latency import allocate_for
from irsd.model.link import bps_per_nat, top_nats
from irsd.model.objectives import cost_of, costs_of
from irsd.model.values import Complexes, Floats

# The loosest stops, in powers of ten, that cost the rounded pattern under 0.1%.
# SciPy's default gtol, which is absolute, stops a large surface after a few steps.
SCIPY_STOP = {"ftol": 1e-6, "gtol": 0.0}
PYMANOPT_GRADIENT_SHARE = 1e-3  # of the gradient at the start
LOCAL_SEARCHES = 8


class SmoothLatency:
    """The latency of a reflection in plain NumPy, over that of local work alone."""

    def __init__(self, channel: Channel, tasks: Tasks, cell: Cell) -> None:
        self._channel, self._scale, self._edge_hz = channel, snr_scale(cell), cell.edge_hz
        bits = tasks.beyond(cell.round_trip_s).bits
        self._root = np.sqrt(tasks.weights * bits * tasks.cycles_per_bit)
        self._local_hz = tasks.local_hz
        self._hz_per_nat = tasks.cycles_per_bit * bps_per_nat(cell, channel.devices)
        self._top_nats, self._is_scheduled = top_nats(cell), cell.is_scheduled
        self._identity = np.eye(channel.devices)
        self.local_s = float((self._root**2 / self._local_hz).sum())

    def value_and_gradient(self, reflection: Complexes) -> tuple[float, Complexes]:
        """A change δ of the reflection changes the value by Re⟨gradient, δ⟩."""
        arrays = self._channel.arrays
        h: Complexes
        if "G" in arrays:
            h = (arrays["h_d"] + (arrays["G"] * reflection) @ arrays["h_r"]) * self._scale
        else:
            h = self._channel.combined(reflection) * self._scale
        if self._is_scheduled:
            inverse = self._identity / (1 + (h.real**2 + h.imag**2).sum(axis=-2, keepdims=True))
        else:
            inverse = np.linalg.inv(self._identity + h.conj().mT @ h)
        errors = inverse.diagonal(0, -2, -1).real
        logs, count = np.log(errors), self._channel.subcarriers
        nats = -(logs.mean(axis=0) if h.ndim == 3 else logs)
        link_hz = self._hz_per_nat * np.minimum(nats, self._top_nats)
        own_hz = self._local_hz + link_hz
        worth = np.minimum(self._price(link_hz / own_hz) * self._local_hz, self._root)
        value = (self._root * (self._root + link_hz * worth / self._local_hz) / own_hz).sum()
        slopes = (
            ((self._root - worth) / own_hz) ** 2
            * self._hz_per_nat
            * (nats < self._top_nats)
            / errors
        )
        in_h = (h @ ((inverse * slopes[..., None, :]) @ inverse)).conj()
        in_h *= -2 * self._scale / self.local_s / count
        if "G" in arrays:
            gradient = np.einsum(
                "mn,mn->n",
                *(a.reshape(-1, len(reflection)) for a in (in_h @ arrays["h_r"].mT, arrays["G"])),
            )
        else:
            gradient = in_h.ravel() @ arrays["cascade"].reshape(-1, len(reflection))
        return float(value) / self.local_s, gradient.conj()

    def start_angles(self) -> Floats:
        angles: Floats = np.angle(
            -self.value_and_gradient(np.zeros(self._channel.elements, complex))[1]
        )
        return angles

    def _price(self, shares: Floats) -> float:
        price = 0.0
        while True:
            served = shares * (self._root > price * self._local_hz)
            price = float(served @ self._root / (self._edge_hz + served @ self._local_hz))
            if (self._root[served > 0] > price * self._local_hz[served > 0]).all():
                return price


def scipy_lbfgs(
    channel: Channel, devices: Sequence[Device], cell: Cell, codebook: Codebook, tuned: bool = True
) -> float:
    tasks = Tasks.of(devices, channel.devices)
    smooth = SmoothLatency(channel, tasks, cell)

    def of_angles(angles: Floats) -> tuple[float, Floats]:
        reflection = np.exp(1j * angles)
        value, gradient = smooth.value_and_gradient(reflection)
        return value, (gradient * reflection.conj()).imag

    found = minimize(  # type: ignore[call-overload]
        of_angles,
        np.asarray(smooth.start_angles(), float),
        jac=True,
        method="L-BFGS-B",
        options=SCIPY_STOP if tuned else None,
    )
    return _rounded_latency_s(np.exp(1j * found.x), channel, tasks, cell, codebook)


def local_searches(
    channel: Channel, devices: Sequence[Device], cell: Cell, codebook: Codebook, objective: str
) -> Complexes:
    """Return the best reflection of several plain searches, from random patterns.

    Each makes the best single change until none is left.
    """
    tasks, table = Tasks.of(devices, channel.devices), codebook.reflections
    columns, generator = np.moveaxis(channel.cascade, -1, 0), np.random.default_rng(0)
    found = []
    for _ in range(LOCAL_SEARCHES):
        reflection, cost = generator.choice(table, channel.elements), np.inf
        while True:
            changes = np.einsum("ns,n...->ns...", table - reflection[:, None], columns)
            tried = channel.combined(reflection) + changes
            many = tried.reshape(-1, channel.subcarriers, channel.antennas, channel.devices)
            costs = costs_of(objective, many, tasks, cell)
            if costs.min() >= cost * (1 - 1e-9):
                break
            element, state = divmod(int(costs.argmin()), len(table))
            reflection[element], cost = table[state], costs.min()
        found.append(reflection)
    return min(found, key=lambda own: cost_of(objective, channel.combined(own), tasks, cell))


def pymanopt_cg(
    channel: Channel, devices: Sequence[Device], cell: Cell, codebook: Codebook
) -> float:
    import pymanopt

    tasks = Tasks.of(devices, channel.devices)
    smooth = SmoothLatency(channel, tasks, cell)
    manifold = pymanopt.manifolds.ComplexCircle(channel.elements)
    start = np.exp(1j * smooth.start_angles())
    last = (start, *smooth.value_and_gradient(start))
    first_norm = manifold.norm(start, manifold.projection(start, last[2]))

    def evaluate(point: Complexes) -> tuple[Complexes, float, Complexes]:
        nonlocal last
        if point is not last[0]:  # the cost and the gradient are asked for at the same point
            last = (point, *smooth.value_and_gradient(point))
        return last

    wrap = pymanopt.function.numpy(manifold)
    problem = pymanopt.Problem(
        manifold, wrap(lambda x: evaluate(x)[1]), euclidean_gradient=wrap(lambda x: evaluate(x)[2])
    )
    optimizer = pymanopt.optimizers.ConjugateGradient(
        verbosity=0, min_gradient_norm=max(PYMANOPT_GRADIENT_SHARE * first_norm, 1e-12)
    )
    found = optimizer.run(problem, initial_point=start)
    return _rounded_latency_s(found.point, channel, tasks, cell, codebook)


def _rounded_latency_s(
    phases: Complexes, channel: Channel, tasks: Tasks, cell: Cell, codebook: Codebook
) -> float:
    reflection = codebook.reflection(codebook.nearest(phases))
    return allocate_for(channel, reflection, tasks, cell).latency_s
