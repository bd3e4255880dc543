"""Chooses the patterns that a dense fit measures: a state for each group in each probe."""

import itertools
import math
from collections.abc import Iterator

import numpy as np

from irsd.model.codebook import Codebook
from irsd.model.values import Bools, Ints
from irsd.sounding.plan import Mode


def design_probes(
    mode: Mode, codebook: Codebook, groups: int, count: int, seed: int
) -> Iterator[Ints]:
    """Yield `count` patterns [groups].

    A coherent fit is linear, so it does best with orthogonal probes between each group's
    two most different states. The other modes draw from all states: with two alone, a
    power cannot tell a channel from its mirror image.
    """
    generator = np.random.default_rng(seed)
    if mode == "coherent":
        first, second = _farthest_states(codebook)
        for signs in _orthogonal_signs(groups, count, generator):
            yield np.where(signs, first, second)
    else:
        for _ in range(count):
            yield generator.integers(codebook.state_counts(groups))


def _farthest_states(codebook: Codebook) -> tuple[Ints, Ints]:
    """Return, for each group, the two states whose reflections differ most."""
    table = np.atleast_2d(codebook.reflections)
    distances = np.abs(table[:, :, None] - table[:, None, :]).reshape(len(table), -1)
    # Padding repeats state 0, and argmax takes the first of equals: never the padding.
    first, second = np.divmod(distances.argmax(axis=1), table.shape[1])
    return first, second


def _orthogonal_signs(groups: int, count: int, generator: np.random.Generator) -> Iterator[Bools]:
    """Yield rows of Paley's Hadamard matrix, and random rows once those run out.

    Its order is a prime plus one, and such orders lie closer together than powers of two.
    """
    prime = _choose_prime(groups, count)
    is_square = np.zeros(prime, bool)  # modulo the prime
    is_square[np.arange(1, prime) ** 2 % prime] = True
    columns = generator.permutation(prime)[:groups]
    # Random signs, or one probe would be the mirror that all elements in one state make.
    flips = generator.random(groups) < 0.5
    for row in generator.permutation(prime + 1)[:count]:
        if row == prime:  # the matrix's row of ones
            yield ~flips
        else:
            yield flips ^ is_square[(columns + row) % prime]
    for _ in range(prime + 1, count):
        yield generator.random(groups) < 0.5


def _choose_prime(groups: int, count: int) -> int:
    """Return a Paley prime above `groups`: the largest under `count`, or else the smallest."""
    for number in range(count - 1, groups, -1):
        if _is_paley_prime(number):
            return number
    return next(filter(_is_paley_prime, itertools.count(groups + 1)))


def _is_paley_prime(number: int) -> bool:
    """Tell whether a number is a prime of the form 4k + 3."""
    return number % 4 == 3 and all(number % factor for factor in range(3, math.isqrt(number) + 1))
