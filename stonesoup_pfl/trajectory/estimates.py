"""An object's states from birth to end, smoothed over the whole recording.

They include the uncertainty of the associations, as each window found it.
"""
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..batch.beliefs import Beliefs
from ..batch.hypotheses import AssociatedDetection
from ..core.jit import Array
from ..core.linalg import TINY
from ..core.mixture import MAX_EXPONENT
from .revision import Chain
from .score import Trajectory, fit
from .window import Window


class Estimate(NamedTuple):
    prior: int  # its number among the known objects, or -1
    outputs: range  # of the window
    states: Beliefs  # as an object for each of those outputs
    detections: list[list[AssociatedDetection]]  # in each of them


def estimate_of(window: Window, chain: Chain, threshold: float) -> Estimate | None:
    """The states from the first output at which its existence is above the threshold to the last.

    It is None if there is no such output. The window must be the whole recording.
    """
    hypothesis = chain.whole_hypothesis()
    trajectory = fit(window, window.from_recording(hypothesis))
    if not np.isfinite(trajectory.score):
        raise ValueError(f'the track that starts at {window.records[trajectory.seen.start].stamp} '
                         'has no finite score: check that its models are finite along it')
    existence, mean_shifts, extra_covars = _uncertainty_by_scan(trajectory, chain)
    outputs, scans = _outputs_of(window, trajectory)
    declared = np.flatnonzero(existence[scans] > threshold)
    if not len(declared):
        return None
    first = 0 if chain.prior >= 0 else int(declared[0])  # a prior track goes on without a gap
    stop = int(declared[-1]) + 1
    outputs, scans = outputs[first:stop], scans[first:stop]

    probs = np.concatenate([settled.detection_probs for _, settled in chain.uncertainties])
    prob_of = dict(zip(hypothesis.detections.tolist(), probs.tolist()))
    detections: list[list[AssociatedDetection]] = [[] for _ in outputs]
    for output, detection in _associated_detections(window, trajectory, prob_of):
        if output in outputs:
            detections[output - outputs.start].append(detection)

    rows = window.outputs.nodes[outputs.start:outputs.stop] - trajectory.first_node
    count = len(rows)
    existence = existence[scans].clip(TINY, 1)
    with np.errstate(divide='ignore'):
        log_odds = np.log(existence) - np.log1p(-existence)
    states = Beliefs(
        np.arange(count + 1), np.ones(count), trajectory.means[rows] + mean_shifts[scans],
        trajectory.covars[rows] + extra_covars[scans], np.empty((count, 0)), log_odds,
        np.arange(count), None, window.model.angles,
        modes=trajectory.mode_probs[rows] if window.dynamics.num_modes > 1 else None)
    return Estimate(chain.prior, outputs, states, detections)


def _uncertainty_by_scan(trajectory: Trajectory, chain: Chain) -> tuple[Array, Array, Array]:
    """For each scan of its span: its existence, and what to add to its mean and covariance."""
    span = trajectory.span
    size = trajectory.means.shape[1]
    existence = trajectory.prob_alive.copy()
    mean_shifts, extra_covars = np.zeros((len(span), size)), np.zeros((len(span), size, size))
    for first_scan, settled in chain.uncertainties:
        rows = first_scan - span.start + np.arange(len(settled.existence))
        inside = (rows >= 0) & (rows < len(span))
        rows = rows[inside]
        existence[rows] = settled.existence[inside]
        mean_shifts[rows] += settled.mean_shifts[inside]
        extra_covars[rows] += settled.extra_covars[inside]
    if len(trajectory.detections) and chain.prior < 0:  # they may yet all be clutter
        existence /= 1 + np.exp(min(-trajectory.score, MAX_EXPONENT))
    return existence, mean_shifts, extra_covars


def _outputs_of(window: Window, trajectory: Trajectory) -> tuple[range, Array]:
    """The outputs within its span, and for each the scan of the span whose existence it takes."""
    span, seen = trajectory.span, trajectory.seen
    first, stop = window.outputs.scans.searchsorted([span.start, span.stop]).tolist()
    scans = window.outputs.scans[first:stop].copy()
    if len(trajectory.detections):  # it is alive at each output that reports one, and in between
        reporting = window.outputs.of_parts[window.part_of[trajectory.detections]] - first
        between = slice(max(reporting.min(), 0), reporting.max() + 1)
        scans[between] = scans[between].clip(seen.start, seen.stop - 1)
    return range(first, stop), scans - span.start


def _associated_detections(window: Window, trajectory: Trajectory, prob_of: dict[int, float],
                           ) -> Iterator[tuple[int, AssociatedDetection]]:
    """Each detection, after the output that reports it. `prob_of` is by the recording's number."""
    detections = trajectory.detections
    numbers = window.to_recording(trajectory.hypothesis).detections
    for detection, part, number in zip(
            detections.tolist(), window.part_of[detections].tolist(), numbers.tolist()):
        recorded = window.parts[part]
        associated = AssociatedDetection(
            recorded.part, detection - int(window.table.starts[part]), prob_of[number],
            recorded.model)
        output = int(window.outputs.of_parts[part])
        node = window.table.nodes[part]
        if node != window.outputs.nodes[output]:  # the output's state is for another time
            row = node - trajectory.first_node
            associated.moments = trajectory.means[row].copy(), trajectory.covars[row].copy()
        yield output, associated
