"""Find where the tracks of a monitored sample were silent.

A *silence* is a run of scans in which a whole group of sensors misses a track, and which is too
long for chance. Its misses say nothing about the sensors' probability of detection.
"""
from collections.abc import Sequence

import numpy as np

from ..core.jit import Array
from .monitored import MonitoredSample

MAX_FALSE_SILENCES = 0.02  # the mean number of runs in a sample that pass for one by chance
MAX_DETECTION_RATE = 0.97  # at a rate of 1, a single miss would be a silence
NUM_ITERATIONS = 3  # the rate and the silences depend on each other, so they are found in turn


def find_audible(sample: MonitoredSample, groups: Sequence[int]) -> Array:
    """Return a mask (nodes, sensors) that is false in silences. `groups` has each sensor's."""
    is_detected = sample.num_associated > 0
    is_in_view = sample.prob_detect > 0
    is_audible = np.ones(is_detected.shape, bool)
    num_tests = max(len(sample.tracks), 1) * (max(groups) + 1)
    for _ in range(NUM_ITERATIONS):
        is_counted = is_in_view & is_audible
        rate = min(is_detected[is_counted].mean(), MAX_DETECTION_RATE) if is_counted.any() else 0.5
        for group in np.unique(groups).tolist():
            members = np.equal(groups, group)
            is_missed = is_detected[:, members].sum(axis=1) == 0
            runs = _number_runs(sample.tracks, is_missed)
            misses = np.where(is_missed, is_in_view[:, members].sum(axis=1), 0)
            log_run_probs = np.bincount(runs, misses) * np.log1p(-rate)
            is_silence = log_run_probs < np.log(MAX_FALSE_SILENCES / num_tests)
            is_audible[:, members] = ~is_silence[runs, None]
    return is_audible


def _number_runs(tracks: Array, is_missed: Array) -> Array:
    """Return each node's run. A run is a track's successive nodes that are all missed, or none."""
    starts_run = np.ones(len(tracks), bool)
    starts_run[1:] = (tracks[1:] != tracks[:-1]) | (is_missed[1:] != is_missed[:-1])
    return starts_run.cumsum() - 1
