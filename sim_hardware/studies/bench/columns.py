"""Columns that sum up several runs of a study, where a higher value is a worse one."""

from collections.abc import Iterable, Iterator, Mapping, Sequence

import numpy as np

from irsd.wire.header import Json


def mean_and_worst(values: Sequence[float]) -> Json:
    """Return the columns "runs", "mean" and "worst"."""
    return {"runs": len(values), "mean": np.mean(values), "worst": max(values)}


def row_for_each_measure(runs: Sequence[Mapping[str, float]]) -> Iterator[Json]:
    """Yield a row for each key that the runs have, with its mean and its worst value."""
    for measure in runs[0]:
        yield {"measure": measure} | mean_and_worst([run[measure] for run in runs])


def means_of(runs: Sequence[Mapping[str, float]], keys: Iterable[str]) -> Json:
    """Return a column for each of the keys, with its mean over the runs."""
    return {key: np.mean([run[key] for run in runs]) for key in keys}
