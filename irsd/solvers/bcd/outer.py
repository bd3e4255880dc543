"""Algorithms 4 and 5, and the rounding of their phases to a codebook."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from irsd.model.cell import with_papers_link
from irsd.model.latency import balanced_offload, device_latency, edge_shares
from irsd.model.values import Complexes, Floats
from irsd.solvers.baselines import random_phases
from irsd.solvers.bcd.communications import TOLERANCE, Link, minimize_upload_time
from irsd.solvers.problem import Problem, Solution, StopReason, no_worse_than_start
from irsd.solvers.subcarriers import strides, thinned

MAX_ITERATIONS = 50

# Phases [N], their latency, and the value whose relative change stops the loop.
Iterate = tuple[Complexes, float, float]


def bcd(problem: Problem) -> Solution:
    """Optimize continuous phases on the paper's link, round them, and allocate on the true one."""
    start = problem.start_pattern()
    phases = random_phases(problem) if start is None else np.exp(1j * np.angle(start[1]))
    channel = thinned(problem.channel, strides(problem.channel)[1])
    algorithm = single_device if channel.devices == channel.subcarriers == 1 else many_devices
    papers = replace(problem, channel=channel, cell=with_papers_link(problem.cell))
    phases, trace, stop_reason = _converge(problem, algorithm(papers, phases))

    states, reflection = None, phases
    if problem.codebook is not None:
        states = problem.codebook.nearest(phases)
        reflection = problem.codebook.reflection(states)
    allocation = problem.allocate(reflection)
    continuous_s = min(trace) if papers.cell == problem.cell else problem.allocate(phases).latency_s
    solution = Solution(states, reflection, allocation, trace, stop_reason, continuous_s)
    return no_worse_than_start(problem, solution)


def many_devices(problem: Problem, phases: Complexes) -> Iterator[Iterate]:
    """Algorithm 4: alternate the computing and the communications setting."""
    link = Link.at(problem, phases)
    while True:
        offload_bits, latency_s = computing_setting(problem, link.rate_bps)
        yield link.phases, latency_s, latency_s
        link = minimize_upload_time(problem, link, offload_bits)


def single_device(problem: Problem, phases: Complexes) -> Iterator[Iterate]:
    """Algorithm 5: alternate maximum ratio combining with phases aligned to the direct path."""
    h_d, cascade = problem.channel.h_d.ravel(), problem.channel.cascade.reshape(-1, len(phases))
    while True:
        combined = h_d + cascade @ phases
        _, latency_s = computing_setting(problem, Link.at(problem, phases).rate_bps)
        yield phases, latency_s, float(np.linalg.norm(combined)) ** 2
        combiner: Complexes = combined.conj()
        if not combined.any():  # the start cancels itself, and points nowhere
            combiner = cascade[:, np.abs(cascade).sum(axis=0).argmax()].conj()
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
    """Run an algorithm to its stop, and keep its best point."""
    best, latency_s, previous = next(iterates)
    trace = [latency_s]
    while not problem.overdue():
        if len(trace) > MAX_ITERATIONS:
            return best, tuple(trace), "iteration-limit"
        phases, latency_s, value = next(iterates)
        if latency_s <= min(trace):
            best = phases
        trace.append(latency_s)
        if abs(value - previous) <= TOLERANCE * value and not problem.overdue():
            return best, tuple(trace), "converged"
        previous = value
    return best, tuple(trace), "deadline"
