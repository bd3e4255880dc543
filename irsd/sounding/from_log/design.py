"""Examines a log's patterns for what they can tell, whatever their readings are.

A row of the log is one pattern with its reading, and `states` [T, G] are T patterns of G groups.
Rows that are held out of a fit vouch only for patterns like themselves. Random rows are like
every pattern. Those of a sweep, of Hadamard pilots or of a greedy search are not.
"""

import hashlib
from collections.abc import Sequence

import numpy as np
import scipy.fft

from irsd.model.values import Bools, Complexes, Ints
from irsd.sounding.aperture import Aperture
from irsd.sounding.sparse.beam_search import curvatures

MOST_EXAMINED = 512  # rows: a limit on time
# These two are in standard errors, so that few random rows are taken for another kind.
PERIODIC_SIGMAS = 4.5  # of a row's autocorrelation
ALIKE_SIGMAS = 4.5  # of two rows' correlation
MOST_ALIKE = 0.8  # a correlation above which two rows are alike, however short they are
BEAM_OVER_CHANCE = 6.0  # in the power of a random row's usual lobe
MOST_CURVATURES = 4  # at which a beam is looked for
FEW_TIES = 2  # groups that may be tied, as a few dead elements are
FULL_RANK = 0.95  # the share of the rank that such elements leave


def canonical_order(states: Ints) -> Ints:
    """Return an order that looks random, and depends on the patterns alone."""
    rows: Sequence[bytes] = [row.tobytes() for row in states.astype(np.uint8, copy=False)]
    keys = [hashlib.blake2b(row, digest_size=8).digest() for row in rows]
    return np.argsort(np.frombuffer(b"".join(keys), ">u8"), kind="stable")


def tied_groups(states: Ints) -> Ints:
    """Return a label [G] that groups share if they always have the same state."""
    label_of: dict[bytes, int] = {}
    columns = np.ascontiguousarray(states.T)
    return np.array([label_of.setdefault(column.tobytes(), len(label_of)) for column in columns])


def random_rows(aperture: Aperture, states: Ints) -> Ints:
    """Return the indices of rows that are no beams, have no period, and are unlike each other."""
    states = states[:MOST_EXAMINED]
    free_states = states[:, _free_groups(states)]
    free_count = free_states.shape[1]
    if not free_count:
        return np.empty(0, int)
    phasors = np.exp(2j * np.pi / (int(free_states.max()) + 1) * free_states).astype(np.complex64)
    is_random = _are_aperiodic(phasors)
    is_random[is_random] = ~_are_beams(aperture, states[is_random], free_count)

    correlations = np.abs(phasors @ phasors.conj().T) / free_count
    are_alike = correlations > min(ALIKE_SIGMAS / free_count**0.5, MOST_ALIKE)
    kept: list[int] = []
    for row in np.flatnonzero(is_random):
        if not are_alike[row, kept].any():
            kept.append(int(row))
    return np.array(kept, int)


def _free_groups(states: Ints) -> Ints:
    """Return one group of each tied set, without those that never change."""
    _, leaders = np.unique(tied_groups(states), return_index=True)
    ever_changes = (states[:, leaders] != states[0, leaders]).any(axis=0)
    return np.asarray(leaders[ever_changes])


def _are_aperiodic(phasors: Complexes) -> Bools:
    """Return which rows [T] have no peak in their autocorrelation."""
    length = phasors.shape[1]
    spectra = np.abs(scipy.fft.fft(phasors, 2 * length)) ** 2
    lags = np.arange(1, length)
    sigmas = np.abs(scipy.fft.ifft(spectra)[:, lags]) / np.sqrt(length - lags)
    return np.asarray(sigmas.max(axis=1, initial=0) < PERIODIC_SIGMAS)


def _are_beams(aperture: Aperture, states: Ints, free_count: int) -> Bools:
    """Return which rows [T] have a lobe far above the rest, as a focused beam has.

    Tied groups add to any lobe, so a lobe is judged by the count of free ones.
    """
    if not len(states):
        return np.zeros(0, bool)
    centred = aperture.centred(states)
    slopes = aperture.slope_grid(1.5)
    bends = np.unique(np.outer([1, -1], curvatures(aperture, MOST_CURVATURES)))
    peaks = np.zeros(len(states))
    for bend in bends:
        lobes = aperture.spectrum(centred * np.exp(1j * bend * aperture.basis[2]), slopes)
        peaks = np.maximum(peaks, np.abs(lobes).max(axis=1) ** 2)
    peak_by_chance = np.log(len(bends) * free_count)
    return np.asarray(peaks * free_count / aperture.size > peak_by_chance + BEAM_OVER_CHANCE)


def subspace(aperture: Aperture, states: Ints) -> str | None:
    """Describe the kind of pattern that the rows keep to, or return None if there is none.

    Held-out rows vouch for no other kind.
    """
    labels = tied_groups(states)
    distinct = int(labels.max()) + 1
    states = states[:MOST_EXAMINED]
    rows, groups = states.shape
    ties_by_chance = groups**2 / 2.0 ** min(rows, 64)  # twice the expected number
    if groups - distinct > FEW_TIES + ties_by_chance:
        return _describe_ties(aperture, labels)

    # A sweep's rows repeat each other, so the random ones are judged alone if there are some.
    examined = states[random_rows(aperture, states)]
    if len(examined) <= FEW_TIES:
        examined = states
    if _rank(aperture, examined) >= FULL_RANK * min(len(examined) - 1, distinct) - FEW_TIES:
        return None
    rank = _rank(aperture, states)
    if rank < FULL_RANK * distinct - FEW_TIES:
        return f"patterns in the span of these rows, which has {rank} of {groups} dimensions"
    return None


def _describe_ties(aperture: Aperture, labels: Ints) -> str:
    def are_tied_along(lines: Ints) -> bool:
        return len(set(zip(lines, labels, strict=True))) == len(set(lines))

    if are_tied_along(aperture.col):
        return "patterns of whole columns, which leave elevation unresolved"
    if are_tied_along(aperture.row):
        return "patterns of whole rows, which leave azimuth unresolved"
    return "patterns in which the same elements change together, or stay"


def is_in_span(aperture: Aperture, states: Ints, pattern: Ints) -> bool:
    """Tell whether a pattern's reflection is an affine combination of the rows'."""
    rows = states[: MOST_EXAMINED - 1]
    return _rank(aperture, np.vstack([rows, pattern])) == _rank(aperture, rows)


def _rank(aperture: Aperture, states: Ints) -> int:
    """Return the rank of the rows' reflections, less their mean."""
    centred = aperture.centred(states[:MOST_EXAMINED].astype(int))
    centred = centred - centred.mean(axis=0)
    eigenvalues = np.linalg.eigvalsh(centred @ centred.conj().T)
    return int((eigenvalues > 1e-9 * eigenvalues.max()).sum())
