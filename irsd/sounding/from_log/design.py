"""What a log's patterns can tell, whatever their readings are.

Held-out rows vouch only for patterns like themselves. Random rows are like every pattern. Those of
a sweep, of Hadamard pilots or of a greedy search are not.
"""

import hashlib
from collections.abc import Sequence

import numpy as np
import scipy.fft

from irsd.model.values import Bools, Ints
from irsd.sounding.aperture import Aperture
from irsd.sounding.sparse.beam_search import curvatures

MOST_EXAMINED = 512  # rows: a limit on time
# In standard errors, so that few random rows are taken for another kind.
PERIODIC_SIGMAS, ALIKE_SIGMAS = 4.5, 4.5
BEAM_OVER_CHANCE, MOST_CURVATURES = 6.0, 4  # in the power of a random row's usual lobe
MOST_ALIKE = 0.8  # correlation
FEW_TIES, FULL_RANK = 2, 0.95  # groups, and the share of the rank: as a few dead elements leave


def canonical_order(states: Ints) -> Ints:
    """Return an order that looks random, and depends on the patterns alone."""
    rows: Sequence[bytes] = [row.tobytes() for row in states.astype(np.uint8, copy=False)]
    keys = [hashlib.blake2b(row, digest_size=8).digest() for row in rows]
    return np.argsort(np.frombuffer(b"".join(keys), ">u8"), kind="stable")


def tied_groups(states: Ints) -> Ints:
    """Return a label [G] that groups share if they always have the same state."""
    seen: dict[bytes, int] = {}
    columns = np.ascontiguousarray(states.T)
    return np.array([seen.setdefault(column.tobytes(), len(seen)) for column in columns])


def random_rows(aperture: Aperture, states: Ints) -> Ints:
    """Return the rows that are no beams, have no period, and are unlike each other."""
    states = states[:MOST_EXAMINED]
    whole = states
    leaders = np.unique(tied_groups(states), return_index=True)[1]
    states = states[:, leaders[(states[:, leaders] != states[0, leaders]).any(axis=0)]]
    if not (size := states.shape[1]):
        return np.empty(0, int)
    phasors = np.exp(2j * np.pi / (int(states.max()) + 1) * states).astype(np.complex64)
    spectra = np.abs(scipy.fft.fft(phasors, 2 * size)) ** 2
    lags = np.arange(1, size)
    echoes = np.abs(scipy.fft.ifft(spectra)[:, lags]) / np.sqrt(size - lags)
    is_random = echoes.max(axis=1, initial=0) < PERIODIC_SIGMAS
    is_random[is_random] = ~_are_beams(aperture, whole[is_random], size)
    kept: list[int] = []
    alike = np.abs(phasors @ phasors.conj().T) / size > min(ALIKE_SIGMAS / size**0.5, MOST_ALIKE)
    for row in np.flatnonzero(is_random):
        kept += [int(row)] * (not alike[row, kept].any())
    return np.array(kept, int)


def _are_beams(aperture: Aperture, states: Ints, free: int) -> Bools:
    """A focused beam has no period, but a lobe far above the rest. Tied groups add to any lobe."""
    centred, slopes = aperture.centred(states), aperture.slope_grid(1.5)
    bends = np.unique(np.outer([1, -1], curvatures(aperture, MOST_CURVATURES)))
    peaks = np.zeros(len(states))
    for bend in bends if len(states) else ():
        lobes = aperture.spectrum(centred * np.exp(1j * bend * aperture.basis[2]), slopes)
        peaks = np.maximum(peaks, np.abs(lobes).max(axis=1) ** 2)
    return np.asarray(peaks * free / aperture.size > np.log(len(bends) * free) + BEAM_OVER_CHANCE)


def subspace(aperture: Aperture, states: Ints) -> str | None:
    """Name the patterns that the rows keep to. Held-out rows vouch for no others."""
    states, tied = states[:MOST_EXAMINED], tied_groups(states)
    rows, groups, distinct = *states.shape, int(tied.max()) + 1
    if groups - distinct > FEW_TIES + groups**2 / 2.0 ** min(rows, 64):  # twice what chance ties
        for place, name, other in (
            (aperture.col, "columns", "elevation"),
            (aperture.row, "rows", "azimuth"),
        ):
            if len(set(zip(place, tied, strict=True))) == len(set(place)):
                return f"patterns of whole {name}, which leave {other} unresolved"
        return "patterns in which the same elements change together, or stay"
    drawn = states[random_rows(aperture, states)]  # a sweep's rows beside them repeat each other
    drawn = drawn if len(drawn) > FEW_TIES else states
    if _rank(aperture, drawn) >= FULL_RANK * min(len(drawn) - 1, distinct) - FEW_TIES:
        return None
    if (rank := _rank(aperture, states)) < FULL_RANK * distinct - FEW_TIES:
        return f"patterns in the span of these rows, which has {rank} of {groups} dimensions"
    return None


def is_in_span(aperture: Aperture, states: Ints, pattern: Ints) -> bool:
    rows = states[: MOST_EXAMINED - 1]
    return _rank(aperture, np.vstack([rows, pattern])) == _rank(aperture, rows)


def _rank(aperture: Aperture, states: Ints) -> int:
    centred = aperture.centred(states[:MOST_EXAMINED].astype(int))
    centred = centred - centred.mean(axis=0)
    values = np.linalg.eigvalsh(centred @ centred.conj().T)
    return int((values > 1e-9 * values.max()).sum())
