"""An object's states from birth to end: smoothed over the whole recording, with their doubts."""
from collections.abc import Iterator
from functools import reduce
from typing import NamedTuple

import numpy as np

from ..batch.beliefs import Beliefs
from ..batch.hypotheses import Taken
from ..core.jit import Array
from .recording import Hypothesis
from .revision import Chain
from .score import fit
from .window import Window


class Estimate(NamedTuple):
    prior: int  # its number among the known objects, or -1
    scans: range
    states: Beliefs  # as an object for each of those scans
    taken: list[list[Taken]]  # in each of them


def estimate(window: Window, chain: Chain, threshold: float) -> Estimate | None:
    """From the first scan in which its existence is above the threshold to the last, if any is.

    The window is the whole recording.
    """
    whole = reduce(Hypothesis.followed_by, chain.hypotheses)._replace(origin=chain.prior)
    chance_of = dict(zip(whole.detections.tolist(), np.concatenate(
        [doubt.chances for _, doubt in chain.doubts]).tolist()))
    trajectory = fit(window, window.localised(whole))
    span, (means, covars) = trajectory.span, trajectory.at_scans(window)
    if not np.isfinite(trajectory.score):
        raise ValueError(f'the track that starts at {window.records[trajectory.seen.start].stamp} '
                         'has no finite score: check that its models are finite along it')
    existence = trajectory.prob_alive.copy()
    for first, doubt in chain.doubts:
        rows = first - span.start + np.arange(len(doubt.existence))
        inside = (rows >= 0) & (rows < len(span))
        rows = rows[inside]
        existence[rows] = doubt.existence[inside]
        means[rows] += doubt.shifts[inside]
        covars[rows] += doubt.spreads[inside]
    if len(trajectory.detections) and chain.prior < 0:
        existence /= 1 + np.exp(min(-trajectory.score, 700))
    declared = np.flatnonzero(existence > threshold)
    if not len(declared):
        return None
    rows = np.arange(declared[0] if chain.prior < 0 else 0, declared[-1] + 1)
    scans = range(span.start + int(rows[0]), span.start + int(rows[-1]) + 1)
    taken: list[list[Taken]] = [[] for _ in scans]
    numbers = window.globalised(trajectory.hypothesis).detections.tolist()
    for (scan, one), number in zip(_taken(window, trajectory.detections), numbers):
        if scan in scans:
            one.probability = chance_of[number]
            taken[scan - scans.start].append(one)
    modes = None
    if len(window.dynamics.models) > 1:
        nodes = window.scan_nodes[scans.start:scans.stop] - trajectory.first_node
        modes = trajectory.modes[nodes]
    count, existence = len(rows), existence[rows].clip(1e-300, 1)
    with np.errstate(divide='ignore'):
        log_odds = np.log(existence) - np.log1p(-existence)
    states = Beliefs(np.arange(count + 1), np.ones(count), means[rows], covars[rows],
                     np.empty((count, 0)), log_odds, np.arange(count), None, window.model.angles,
                     modes=modes)
    return Estimate(chain.prior, scans, states, taken)


def _taken(window: Window, detections: Array) -> Iterator[tuple[int, Taken]]:
    for detection, look in zip(detections.tolist(), window.look_of[detections].tolist()):
        part = window.parts[look]
        yield int(window.looks.scans[look]), Taken(
            part.part, detection - int(window.looks.starts[look]), 1.0, part.model)
