"""The outer loops of Bai et al. (Algorithms 4 and 5), and the rounding of their phases."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from irsd.model.cell import with_papers_link
from irsd.model.latency import balanced_offload, device_latency, edge_shares
from irsd.model.values import Complexes, Floats
from irsd.solvers.baselines import random_phases
from irsd.solvers.bcd.communications import TOLERANCE, Link, minimize_upload_time
from irsd.solvers.problem import Problem, Solution, StopReason, no_worse_than_start
from irsd.solvers.subcarriers import strides, thinned

MAX_ITERATIONS = 50  # of the outer loop


class Iterate(NamedTuple):
    """Where an algorithm stands after one pass of its outer loop."""

    phases: Complexes  # [N]
    latency_s: float
    progress: float  # the value whose relative change stops the loop


def bcd(problem: Problem) -> Solution:
    """Optimize continuous phases on the paper's link, round them, and allocate on the true one."""
    start = problem.start_pattern()
    phases = random_phases(problem) if start is None else np.exp(1j * np.angle(start.reflection))
    _, fine_stride = strides(problem.channel)
    channel = thinned(problem.channel, fine_stride)
    algorithm = single_device if channel.devices == channel.subcarriers == 1 else many_devices
    as_in_paper = replace(problem, channel=channel, cell=with_papers_link(problem.cell))
    phases, trace, stop_reason = _converge(problem, algorithm(as_in_paper, phases))

    states = None
    reflection = phases
    if problem.codebook is not None:
        states = problem.codebook.nearest(phases)
        reflection = problem.codebook.reflection(states)
    allocation = problem.allocate(reflection)
    if as_in_paper.cell == problem.cell:
        continuous_s = min(trace)
    else:
        continuous_s = problem.allocate(phases).latency_s
    solution = Solution(states, reflection, allocation, trace, stop_reason, continuous_s)
    return no_worse_than_start(problem, solution)


def many_devices(problem: Problem, phases: Complexes) -> Iterator[Iterate]:
    """Algorithm 4: alternate the computing and the communications setting."""
    link = Link.at(problem, phases)
    while True:
        offload_bits, latency_s = computing_setting(problem, link.rate_bps)
        yield Iterate(link.phases, latency_s, progress=latency_s)
        link = minimize_upload_time(problem, link, offload_bits)


def single_device(problem: Problem, phases: Complexes) -> Iterator[Iterate]:
    """Algorithm 5: alternate maximum ratio combining with phases aligned to the direct path."""
    h_d = problem.channel.h_d.ravel()
    cascade = problem.channel.cascade.reshape(-1, len(phases))
    while True:
        combined = h_d + cascade @ phases
        _, latency_s = computing_setting(problem, Link.at(problem, phases).rate_bps)
        yield Iterate(phases, latency_s, progress=float(np.linalg.norm(combined)) ** 2)
        combiner: Complexes = combined.conj()
        if not combined.any():  # the start cancels itself, and points nowhere
            strongest_element = np.abs(cascade).sum(axis=0).argmax()
            combiner = cascade[:, strongest_element].conj()
        phases = np.exp(1j * (np.angle(combiner @ h_d) - np.angle(combiner @ cascade)))


def computing_setting(problem: Problem, rate_bps: Floats) -> tuple[Floats, float]:
    """Algorithm 1: return the relaxed offloading [K] and its latency.

    The edge shares of Problem P1-E do not depend on the offloading, so the paper's
    loop is done after one pass.
    """
    tasks = problem.tasks
    edge_hz = edge_shares(tasks, rate_bps, problem.cell.edge_hz)
    offload_bits = balanced_offload(tasks, rate_bps, edge_hz)
    latency_s = tasks.weights @ device_latency(tasks, rate_bps, edge_hz, offload_bits)
    return offload_bits, float(latency_s)


def _converge(
    problem: Problem, iterates: Iterator[Iterate]
) -> tuple[Complexes, tuple[float, ...], StopReason]:
    """Run an algorithm to its stop. Return its best phases, its latencies, and why it stopped."""
    previous = next(iterates)
    best_phases = previous.phases
    trace = [previous.latency_s]
    while not problem.overdue():
        if len(trace) > MAX_ITERATIONS:
            return best_phases, tuple(trace), "iteration-limit"
        current = next(iterates)
        if current.latency_s <= min(trace):
            best_phases = current.phases
        trace.append(current.latency_s)
        has_settled = abs(current.progress - previous.progress) <= TOLERANCE * current.progress
        if has_settled and not problem.overdue():
            return best_phases, tuple(trace), "converged"
        previous = current
    return best_phases, tuple(trace), "deadline"
