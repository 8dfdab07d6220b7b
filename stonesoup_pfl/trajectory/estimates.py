"""An object's states from birth to end: smoothed over the whole recording, with their doubts."""
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..batch.beliefs import Beliefs
from ..batch.hypotheses import AssociatedDetection
from ..core.jit import Array
from .revision import Chain
from .score import Trajectory, fit
from .window import Window


class Estimate(NamedTuple):
    prior: int  # its number among the known objects, or -1
    outputs: range
    states: Beliefs  # as an object for each of those outputs
    taken: list[list[AssociatedDetection]]  # in each of them


def estimate(window: Window, chain: Chain, threshold: float) -> Estimate | None:
    """From the first output at which its existence is above the threshold to the last, if any is.

    The window is the whole recording.
    """
    whole = chain.whole()
    trajectory = fit(window, window.localised(whole))
    if not np.isfinite(trajectory.score):
        raise ValueError(f'the track that starts at {window.records[trajectory.seen.start].stamp} '
                         'has no finite score: check that its models are finite along it')
    existence, shifts, spreads = inflate(trajectory, chain)
    outputs, scans = _outputs(window, trajectory)
    declared = np.flatnonzero(existence[scans] > threshold)
    if not len(declared):
        return None
    kept = slice(int(declared[0]) if chain.prior < 0 else 0, int(declared[-1]) + 1)
    outputs, scans = outputs[kept], scans[kept]

    chance_of = dict(zip(whole.detections.tolist(), np.concatenate(
        [doubt.chances for _, doubt in chain.doubts]).tolist()))
    taken: list[list[AssociatedDetection]] = [[] for _ in outputs]
    numbers = window.globalised(trajectory.hypothesis).detections.tolist()
    for (output, one), number in zip(_taken(window, trajectory), numbers):
        if output in outputs:
            one.probability = chance_of[number]
            taken[output - outputs.start].append(one)

    rows = window.outputs.nodes[outputs.start:outputs.stop] - trajectory.first_node
    count, existence = len(rows), existence[scans].clip(1e-300, 1)
    with np.errstate(divide='ignore'):
        log_odds = np.log(existence) - np.log1p(-existence)
    states = Beliefs(
        np.arange(count + 1), np.ones(count), trajectory.means[rows] + shifts[scans],
        trajectory.covars[rows] + spreads[scans], np.empty((count, 0)), log_odds, np.arange(count),
        None, window.model.angles,
        modes=trajectory.modes[rows] if len(window.dynamics.models) > 1 else None)
    return Estimate(chain.prior, outputs, states, taken)


def inflate(trajectory: Trajectory, chain: Chain) -> tuple[Array, Array, Array]:
    """By scan of its span: its existence, and what other hypotheses add to its two moments."""
    span, size = trajectory.span, trajectory.means.shape[1]
    existence = trajectory.prob_alive.copy()
    shifts, spreads = np.zeros((len(span), size)), np.zeros((len(span), size, size))
    for first, doubt in chain.doubts:
        rows = first - span.start + np.arange(len(doubt.existence))
        inside = (rows >= 0) & (rows < len(span))
        rows = rows[inside]
        existence[rows] = doubt.existence[inside]
        shifts[rows] += doubt.shifts[inside]
        spreads[rows] += doubt.spreads[inside]
    if len(trajectory.detections) and chain.prior < 0:
        existence /= 1 + np.exp(min(-trajectory.score, 700))
    return existence, shifts, spreads


def _outputs(window: Window, trajectory: Trajectory) -> tuple[range, Array]:
    """Those within its span, and for each the scan of the span whose doubts it takes."""
    span, seen = trajectory.span, trajectory.seen
    first, stop = window.outputs.scans.searchsorted([span.start, span.stop]).tolist()
    scans = window.outputs.scans[first:stop].copy()
    if len(trajectory.detections):  # it is alive wherever it reports one, and in between
        reporting = window.outputs.of_looks[window.look_of[trajectory.detections]] - first
        between = slice(max(reporting.min(), 0), reporting.max() + 1)
        scans[between] = scans[between].clip(seen.start, seen.stop - 1)
    return range(first, stop), scans - span.start


def _taken(window: Window, trajectory: Trajectory) -> Iterator[tuple[int, AssociatedDetection]]:
    """Each detection, with the output that reports it."""
    detections = trajectory.detections
    for detection, look in zip(detections.tolist(), window.look_of[detections].tolist()):
        part, output = window.parts[look], int(window.outputs.of_looks[look])
        taken = AssociatedDetection(
            part.part, detection - int(window.looks.starts[look]), 1.0, part.model
        )
        if (node := window.looks.nodes[look]) != window.outputs.nodes[output]:
            row = node - trajectory.first_node
            taken.moments = trajectory.means[row].copy(), trajectory.covars[row].copy()
        yield output, taken
