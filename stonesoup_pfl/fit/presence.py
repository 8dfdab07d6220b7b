"""How often a sample's objects were detected, fell silent, came and went."""
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..core.jit import Array
from .sample import Sample

FALSE_SILENCES = 0.02  # how many runs of misses in a sample may be taken for a silence by chance


class Hearing(NamedTuple):
    """For each node and sensor, whether it was audible. And the chain that this follows."""

    audible: Array
    prob_on: float
    prob_off: float  # 0 if there was no silence


def _runs(sample: Sample, quiet: Array) -> Array:
    """Number the runs of a track's nodes that are alike in `quiet`."""
    return (np.diff(2 * sample.tracks + quiet, prepend=-1) != 0).cumsum() - 1


def hearing(sample: Sample, groups: Sequence[int]) -> Hearing:
    """A silence is a run of misses, by a whole group, that is too long to be chance."""
    heard, looked = sample.hits > 0, sample.chances > 0
    audible, count, silent, scans = np.ones(heard.shape, bool), 0, 0.0, 0.0
    # A node also stands for the scans in which its track lapsed before it.
    spans = np.where(np.diff(sample.tracks, prepend=-1) > 0, 1, np.diff(sample.places, prepend=0))
    for _ in range(3):
        rate = min(heard[looked & audible].mean(), 0.97) if (looked & audible).any() else 0.5
        count, silent, scans = 0, 0.0, 0.0
        for group in np.unique(groups).tolist():
            own = np.equal(groups, group)
            quiet = heard[:, own].sum(axis=1) == 0
            runs = _runs(sample, quiet)
            misses = np.bincount(runs, quiet * looked[:, own].sum(axis=1))
            tries = len(runs) * (max(groups) + 1)
            long = misses * np.log1p(-rate) < np.log(FALSE_SILENCES / tries)
            audible[:, own] = ~long[runs, None]
            count, silent = count + long.sum(), silent + spans[long[runs]].sum()
            scans += spans.sum()
    if not count:
        return Hearing(audible, 1.0, 0.0)
    return Hearing(audible, float(count / (silent + 1)), float(count / (scans - silent + 1)))


def detection_rates(sample: Sample, audible: Array) -> tuple[Array, Array, Array]:
    """For each sensor: the looks at a node, their hits, and the hits that it states."""
    looked = (sample.chances > 0) & audible
    return looked.sum(axis=0), (looked & (sample.hits > 0)).sum(axis=0), (
        sample.chances * looked).sum(axis=0)


def comings_and_goings(sample: Sample, least: int) -> tuple[int, int, int]:
    """Of the tracks with `least` detected scans: their number, their ends, and their scans."""
    lengths = np.bincount(sample.tracks, sample.hits.any(axis=1))
    firsts = np.flatnonzero(np.diff(sample.tracks, prepend=-1))[lengths >= least]
    lasts = np.flatnonzero(np.diff(sample.tracks, append=len(lengths)))[lengths >= least]
    numbers = {note.number for note in sample.notes}
    ended = [scan + 1 in numbers and scan + 2 in numbers for scan in sample.scans[lasts].tolist()]
    return len(firsts), sum(ended), int((sample.places[lasts] - sample.places[firsts] + 1).sum())
