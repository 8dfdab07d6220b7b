"""A beam search for one object's detections: outward from a single one, or on from its ends.

It takes only the detections that are `allowed`, which has a flag for each of the window's.
"""
from collections.abc import Iterator, Sequence

import numpy as np

from ..core import beam as core
from ..core.beam import PATIENCE, Beam, Events, Pruning
from ..core.jit import Array
from ..core.smoothing import Steps
from ..support.covariances import stds_of
from .errors import ModelFailure, models_may_fail
from .recording import Hypothesis
from .score import Trajectory, coast
from .seeds import Search, Seeds
from .sweeps import try_fit
from .window import Window

#: Most hypotheses: while a few detections leave an object's place open, and once it is located.
SEED_WIDTH, WIDTH = 100, 8
#: A seed is fitted after this many looks, or scans with detections, which locate most objects.
SEED_LOOKS, SEED_SCANS = 16, 8
MOST_LINEAR_SCANS = 20  # that one linearisation serves: fewer while the trajectory is short


def _traced(history: Sequence[tuple[Array, Array]], place: int, size: int) -> Hypothesis:
    """The latest first. `history` has what `core.branch` chose, and the means after that."""
    detections, noises, places = [], [], []
    for chosen, means in reversed(history):
        parent, detection, noise = chosen[place].tolist()
        if detection >= 0:
            detections.append(detection)
            noises.append(noise)
            places.append(means[place])
        place = parent
    return Hypothesis(np.array(detections, np.int64), np.array(noises, np.int64),
                      np.array(places).reshape(-1, size))


def _events_from(window: Window, look: int) -> Array:
    """The rows of `window.events` for the few whole scans from that of a look onward."""
    events = window.events
    first_scan = events[np.argmax(events[:, 2] == look), 0]
    events = events[window.event_starts[first_scan]:]
    scans = events[events[:, 2] >= 0, 0][:SEED_LOOKS]
    return events[:events[:, 0].searchsorted(np.unique(scans)[:SEED_SCANS][-1], 'right')]


def _locate(window: Window, roots: Array, allowed: Array) -> Hypothesis | None:
    """The best hypothesis after the few scans from that of the roots onward."""
    look = int(window.look_of[roots[0]])
    with models_may_fail():
        tiles = window.births.tiling(window.parts[look].part, window.parts[look].model).tiles
    search = Search(window, _events_from(window, look), allowed, Pruning(SEED_WIDTH))
    found = search.run(tiles, Seeds(roots[:, None], np.zeros_like(roots)))
    if not len(found.beam.scores):
        return None
    best = int(found.beam.scores.argmax())
    columns = np.flatnonzero(found.detections[best] >= 0)
    columns = columns[np.argsort(-found.detections[best, columns])]
    detections = found.detections[best, columns]

    # Its first places were still open. The last is known best, so that is moved back to them.
    node, mean, places = search.node, found.beam.means[[best]], []
    for earlier in window.looks.nodes[window.look_of[detections]].tolist():
        mean = window.dynamics.move(mean, window.births.covar[None], node, earlier)[0]
        node = earlier
        places.append(mean[0])
    return Hypothesis(detections, found.noises[best, columns], np.array(places))


def seed(window: Window, roots: Array, allowed: Array) -> Trajectory | None:
    """The start of the best trajectory through one of the `roots`, which share a look."""
    try:
        found = _locate(window, roots, allowed)
    except ModelFailure:
        return None
    return None if found is None else try_fit(window, window.in_order(found))


def _stretches(window: Window, trajectory: Trajectory, backward: bool) -> Iterator[Array]:
    """The rows of `window.events` beyond a trajectory's end, some scans at a time."""
    seen = trajectory.seen if len(trajectory.detections) else range(0)
    edge, length = seen.start if backward else seen.stop, len(seen)
    while edge > 0 if backward else edge < window.num_scans:
        count = min(max(length // 2, 1), MOST_LINEAR_SCANS) if window.dynamics.is_linear else 1
        further = max(edge - count, 0) if backward else min(edge + count, window.num_scans)
        events = window.events[slice(*window.event_starts[sorted((edge, further))])]
        if len(events):
            yield events[::-1] if backward else events
        edge, length = further, length + count


def _along(window: Window, events: Array, node: int, mean: Array, covar: Array,
           backward: bool) -> tuple[Events, Steps]:
    """The models on the path that one state would coast along, as offsets from that state."""
    scans, reports, looks, nodes = np.ascontiguousarray(events.T)
    nodes = np.maximum(node - nodes if backward else nodes - node, 0)
    end = node - int(nodes[-1]) if backward else node + int(nodes[-1])
    steps = window.dynamics.away(node, end, mean, stds_of(covar))
    shifts, covars = (array[nodes] for array in coast(covar, steps))
    predicted = np.zeros((len(looks), window.num_rows))
    slopes, rows = np.zeros((*predicted.shape, window.size)), looks >= 0
    predicted[rows], slopes[rows] = window.linearise(
        looks[rows], mean + shifts[rows], stds_of(covars[rows]))
    return Events(scans, reports, looks, nodes, window.prob_detect(reports, mean + shifts, covars),
                  shifts, predicted, slopes), steps


def _onward(window: Window, trajectory: Trajectory, allowed: Array, backward: bool) -> Hypothesis:
    """Further detections, before its first scan or after its last."""
    nodes = window.looks.nodes[window.look_of[trajectory.detections]]
    scan = trajectory.seen.start if backward else trajectory.seen.stop - 1
    node = int(nodes[0] if backward else nodes.max(initial=0))
    row = [node - trajectory.first_node]
    beam = Beam(np.zeros(1), trajectory.means[row], trajectory.covars[row],
                trajectory.life.audibilities[[scan - trajectory.span.start]], np.full(1, -1),
                np.zeros(1, np.int64))
    history: list[tuple[Array, Array]] = []
    peak, length, leader, known_gains = 0.0, 0, 0, core.uncounted(window.scans)
    for stretch in _stretches(window, trajectory, backward):
        best = int(beam.scores.argmax())
        centre = beam.means[best].copy()
        events, steps = _along(window, stretch, node, centre, beam.covars[best], backward)
        arrays, chosen, places, scores = core.follow(
            beam._replace(means=beam.means - centre), scan, events, steps, window.scans,
            window.looks, allowed, known_gains, Pruning(WIDTH), peak)
        beam = Beam(*arrays)
        if scores.max() > peak:
            event, leader = divmod(int(scores.argmax()), WIDTH)
            peak, length = float(scores.max()), len(history) + event + 1
        history += zip(chosen, places + centre)
        if not beam.scores.max(initial=-np.inf) > peak - PATIENCE:
            break
        beam, scan = beam._replace(means=beam.means + centre), int(events.scans[-1])
        node += -int(events.nodes[-1]) if backward else int(events.nodes[-1])
    return _traced(history[:length], leader, window.size)


def extended(window: Window, trajectory: Trajectory, allowed: Array) -> Trajectory:
    """With the detections that it gains at each end. It stays as it is if those do not pay."""
    for backward in (False, True):
        if backward and trajectory.origin >= 0:
            break
        try:
            more = _onward(window, trajectory, allowed, backward)
        except ModelFailure:
            continue
        if len(more.detections):
            longer = try_fit(window, window.in_order(trajectory.hypothesis.followed_by(more)))
            if longer is not None and longer.score > trajectory.score:
                trajectory = longer
    return trajectory
