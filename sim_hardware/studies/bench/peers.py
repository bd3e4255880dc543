"""The solvers that irsd's are compared with: what a researcher would write with a good library.

SciPy and Pymanopt optimize continuous phases, which are then rounded to the codebook. To be fair to
them, both get the closed-form parts of the problem, the exact gradient, the cheaper form of the
channel, and a good start.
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
LOCAL_SEARCHES = 8  # each from another random pattern


class SmoothLatency:
    """The weighted latency as a smooth function of the reflection [N], in plain NumPy.

    The detector, the offloaded shares and the edge's shares are at their optimum, in closed form.
    Values are relative to `local_s`, the latency if every device computes alone.
    """

    def __init__(self, channel: Channel, tasks: Tasks, cell: Cell) -> None:
        self._channel = channel
        self._scale = snr_scale(cell)
        self._edge_hz = cell.edge_hz
        bits = tasks.beyond(cell.round_trip_s).bits
        # The square root of each device's weighted cycles.
        self._root = np.sqrt(tasks.weights * bits * tasks.cycles_per_bit)
        self._local_hz = tasks.local_hz
        self._hz_per_nat = tasks.cycles_per_bit * bps_per_nat(cell, channel.devices)
        self._top_nats = top_nats(cell)
        self._is_scheduled = cell.is_scheduled
        self._identity = np.eye(channel.devices)
        self.local_s = float((self._root**2 / self._local_hz).sum())

    def value_and_gradient(self, reflection: Complexes) -> tuple[float, Complexes]:
        """Return the value, and a gradient [N]: a change δ adds Re⟨gradient, δ⟩ to the value."""
        arrays = self._channel.arrays
        h: Complexes  # [M, K], or [F, M, K] with subcarriers
        if "G" in arrays:
            h = (arrays["h_d"] + (arrays["G"] * reflection) @ arrays["h_r"]) * self._scale
        else:
            h = self._channel.combined(reflection) * self._scale

        # The MMSE detector's error covariance is (I + HᴴH)⁻¹, and a device's rate is -log(MSE).
        if self._is_scheduled:
            covariance = self._identity / (1 + (h.real**2 + h.imag**2).sum(axis=-2, keepdims=True))
        else:
            covariance = np.linalg.inv(self._identity + h.conj().mT @ h)
        mse = covariance.diagonal(0, -2, -1).real
        log_mse = np.log(mse)
        nats = -(log_mse.mean(axis=0) if h.ndim == 3 else log_mse)

        # A link counts as a processor, by the cycles of work that it carries in a second.
        link_hz = self._hz_per_nat * np.minimum(nats, self._top_nats)
        both_hz = self._local_hz + link_hz
        edge_cost = np.minimum(self._edge_price(link_hz / both_hz) * self._local_hz, self._root)
        value = (self._root * (self._root + link_hz * edge_cost / self._local_hz) / both_hz).sum()

        # The chain rule: by each MSE, then by the channel, then by the reflection.
        is_under_cap = nats < self._top_nats
        by_mse = ((self._root - edge_cost) / both_hz) ** 2 * self._hz_per_nat * is_under_cap / mse
        by_h = (h @ ((covariance * by_mse[..., None, :]) @ covariance)).conj()
        by_h *= -2 * self._scale / self.local_s / self._channel.subcarriers
        elements = len(reflection)
        if "G" in arrays:
            by_g = (by_h @ arrays["h_r"].mT).reshape(-1, elements)
            gradient = np.einsum("mn,mn->n", by_g, arrays["G"].reshape(-1, elements))
        else:
            gradient = by_h.ravel() @ arrays["cascade"].reshape(-1, elements)
        return float(value) / self.local_s, gradient.conj()

    def start_angles(self) -> Floats:
        """Return the phases [N] of steepest descent from a surface that reflects nothing."""
        _, gradient = self.value_and_gradient(np.zeros(self._channel.elements, complex))
        angles: Floats = np.angle(-gradient)
        return angles

    def _edge_price(self, link_shares: Floats) -> float:
        """Return the multiplier at which the devices use up the edge's cycles, by water-filling."""
        price = 0.0
        while True:
            served = link_shares * (self._root > price * self._local_hz)
            price = float(served @ self._root / (self._edge_hz + served @ self._local_hz))
            if (self._root[served > 0] > price * self._local_hz[served > 0]).all():
                return price


def scipy_lbfgs(
    channel: Channel, devices: Sequence[Device], cell: Cell, codebook: Codebook, tuned: bool = True
) -> float:
    """Return the latency that L-BFGS reaches. Unless `tuned`, it has SciPy's default stops."""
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
    """Return the best reflection [N] of several plain local searches from random patterns."""
    tasks = Tasks.of(devices, channel.devices)
    generator = np.random.default_rng(0)
    found = []
    for _ in range(LOCAL_SEARCHES):
        start = generator.choice(codebook.reflections, channel.elements)
        found.append(_descend(start, channel, tasks, cell, codebook, objective))

    def cost(reflection: Complexes) -> float:
        return cost_of(objective, channel.combined(reflection), tasks, cell)

    return min(found, key=cost)


def _descend(
    start: Complexes, channel: Channel, tasks: Tasks, cell: Cell, codebook: Codebook, objective: str
) -> Complexes:
    """Make the best change of a single element, until none lowers the cost."""
    choices = codebook.reflections
    by_element = np.moveaxis(channel.cascade, -1, 0)
    reflection = start.copy()
    cost = np.inf
    while True:
        # The channel with each element n in each state s.
        changes = np.einsum("ns,n...->ns...", choices - reflection[:, None], by_element)
        tried = channel.combined(reflection) + changes
        tried = tried.reshape(-1, channel.subcarriers, channel.antennas, channel.devices)
        costs = costs_of(objective, tried, tasks, cell)
        if costs.min() >= cost * (1 - 1e-9):
            return reflection
        element, state = divmod(int(costs.argmin()), len(choices))
        reflection[element] = choices[state]
        cost = costs.min()


def pymanopt_cg(
    channel: Channel, devices: Sequence[Device], cell: Cell, codebook: Codebook
) -> float:
    """Return the latency that conjugate gradients on the complex circle reach."""
    import pymanopt

    tasks = Tasks.of(devices, channel.devices)
    smooth = SmoothLatency(channel, tasks, cell)
    manifold = pymanopt.manifolds.ComplexCircle(channel.elements)
    start = np.exp(1j * smooth.start_angles())
    last_point = start
    last_result = smooth.value_and_gradient(start)
    first_norm = manifold.norm(start, manifold.projection(start, last_result[1]))

    def value_and_gradient(point: Complexes) -> tuple[float, Complexes]:
        nonlocal last_point, last_result
        if point is not last_point:  # the cost and the gradient are asked for at the same point
            last_point = point
            last_result = smooth.value_and_gradient(point)
        return last_result

    on_manifold = pymanopt.function.numpy(manifold)
    cost = on_manifold(lambda point: value_and_gradient(point)[0])
    gradient = on_manifold(lambda point: value_and_gradient(point)[1])
    problem = pymanopt.Problem(manifold, cost, euclidean_gradient=gradient)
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
