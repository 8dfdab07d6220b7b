"""How often a monitored sample's objects were detected, while they were not silent."""
from collections.abc import Sequence

import numpy as np

from ..core.jit import Array
from .monitored import Sample

FALSE_SILENCES = 0.02  # how many runs of misses in a sample may be taken for a silence by chance


def _runs(sample: Sample, quiet: Array) -> Array:
    """Number the runs of a track's nodes that are alike in `quiet`."""
    return (np.diff(2 * sample.tracks + quiet, prepend=-1) != 0).cumsum() - 1


def audible(sample: Sample, groups: Sequence[int]) -> Array:
    """By node and sensor. A silence is a whole group's run of misses, too long for chance."""
    heard, looked = sample.hits > 0, sample.chances > 0
    is_audible = np.ones(heard.shape, bool)
    for _ in range(3):
        counted = looked & is_audible
        rate = min(heard[counted].mean(), 0.97) if counted.any() else 0.5
        for group in np.unique(groups).tolist():
            members = np.equal(groups, group)
            quiet = heard[:, members].sum(axis=1) == 0
            runs = _runs(sample, quiet)
            misses = np.bincount(runs, quiet * looked[:, members].sum(axis=1))
            tries = max(len(runs), 1) * (max(groups) + 1)
            is_long = misses * np.log1p(-rate) < np.log(FALSE_SILENCES / tries)
            is_audible[:, members] = ~is_long[runs, None]
    return is_audible


def detection_rates(sample: Sample, audible: Array) -> tuple[Array, Array, Array]:
    """For each sensor: the looks at a node, their hits, and the hits that it states."""
    looked = (sample.chances > 0) & audible
    hits = np.where(sample.counts_events, sample.hits, sample.hits.clip(0, 1))
    return looked.sum(axis=0), (hits * looked).sum(axis=0), (sample.chances * looked).sum(axis=0)
