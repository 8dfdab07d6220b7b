"""A beam search for one object's detections: outward from a single one, or on from its ends.

It takes only the detections that are `allowed`, which has a flag for each of the window's.
"""
from collections.abc import Iterator, Sequence

import numpy as np

from ..batch.pairs import Expansion, expand
from ..core import beam as core
from ..core.beam import PATIENCE, Beam, Events
from ..core.jit import Array
from ..core.smoothing import Steps
from .errors import ModelFailure, models_may_fail
from .recording import Hypothesis
from .score import Trajectory, coast, stds_of
from .sweeps import try_fit
from .window import Window

#: Most hypotheses: while a few detections leave an object's place open, and once it is located.
SEED_WIDTH, WIDTH = 100, 8
#: A seed is fitted after this many looks, or scans with detections, which locate most objects.
SEED_LOOKS, SEED_SCANS = 16, 8
FORCED = 1e3  # a gain beside which no miss is kept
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


def _uncounted(window: Window) -> Array:
    return np.full(len(window.prob_uniform), np.nan)


def _branch(window: Window, beam: Beam, look: int, log_gains: Array, allowed: Array,
            expanded: Expansion) -> tuple[Beam, Array]:
    forecast = core.forecast_of(
        beam.covars, window.num_rows, window.parts[look].model.axes, expanded.factors,
        expanded.predicted, expanded.slopes, expanded.bias, expanded.spread)
    group = window.scans.groups[window.looks.reports[look]]
    return core.branch(beam, window.looks, look, group, log_gains, allowed, forecast, SEED_WIDTH)


def _first_beam(window: Window, roots: Array) -> tuple[Beam, Array]:
    """The tiles of the birth density, conditioned on each of the roots."""
    look = int(window.look_of[roots[0]])
    with models_may_fail():
        tiles, expanded, _ = window.births.tiling(
            window.parts[look].model, window.times[window.looks.nodes[look]])
    count = len(tiles.weights)
    audibility = np.full((count, window.model.num_groups), window.model.prob_audible)
    beam = Beam(np.log(tiles.weights), tiles.means, tiles.covars, audibility, np.full(count, -1))
    allowed = np.zeros(window.num_detections, bool)
    allowed[roots] = True
    return _branch(window, beam, look, np.full(count, FORCED), allowed, expanded)


def _locate(window: Window, roots: Array, allowed: Array) -> Hypothesis:
    """The best hypothesis after the few scans from that of the roots onward."""
    beam, chosen = _first_beam(window, roots)
    history, known_gains = [(chosen, beam.means)], _uncounted(window)
    root = int(window.look_of[roots[0]])
    node, scan = int(window.looks.nodes[root]), int(window.looks.scans[root])
    peak, heard = float(beam.scores.max()), {scan}
    for event in range(window.event_starts[scan], len(window.events)):
        next_scan, report, look, next_node = window.events[event].tolist()
        if report == window.looks.reports[root]:
            continue
        if next_scan != scan:
            peak = max(peak, float(beam.scores.max()))
            if (len(history) >= SEED_LOOKS or len(heard) >= SEED_SCANS
                    or beam.scores.max() < peak - PATIENCE):
                break
            core.enter(beam, window.scans, scan, next_scan)
        means, covars = window.dynamics.move(beam.means, beam.covars, node, next_node)
        beam, scan, node = beam._replace(means=means, covars=covars), next_scan, next_node
        log_gains = core.miss(beam, window.scans, report,
                              window.prob_detect_in(report, means, covars), known_gains)
        if look >= 0:
            with models_may_fail():
                expanded = expand(window.parts[look].model, means, covars)
            beam, chosen = _branch(window, beam, look, log_gains, allowed, expanded)
            history.append((chosen, beam.means))
            heard.add(scan)
    return _traced(history, int(beam.scores.argmax()), window.size)


def seed(window: Window, roots: Array, allowed: Array) -> Trajectory | None:
    """The start of the best trajectory through one of the `roots`, which share a look."""
    try:
        found = _locate(window, roots, allowed)
        if not len(found.detections):
            return None
        # Its first places were still open. The last is known best, so that is moved back to them.
        nodes = window.looks.nodes[window.look_of[found.detections]].tolist()
        mean, covar = found.places[:1].copy(), window.births.covar[None]
        for row in range(1, len(nodes)):
            mean = window.dynamics.move(mean, covar, nodes[row - 1], nodes[row])[0]
            found.places[row] = mean[0]
    except ModelFailure:
        return None
    return try_fit(window, window.in_order(found))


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
                trajectory.life.audibilities[[scan - trajectory.span.start]], np.full(1, -1))
    history: list[tuple[Array, Array]] = []
    peak, length, leader, known_gains = 0.0, 0, 0, _uncounted(window)
    for stretch in _stretches(window, trajectory, backward):
        best = int(beam.scores.argmax())
        centre = beam.means[best].copy()
        events, steps = _along(window, stretch, node, centre, beam.covars[best], backward)
        beam, chosen, places, scores = core.follow(
            beam._replace(means=beam.means - centre), scan, events, steps, window.scans,
            window.looks, allowed, known_gains, WIDTH, peak)
        if scores.max() > peak:
            event, leader = divmod(int(scores.argmax()), WIDTH)
            peak, length = float(scores.max()), len(history) + event + 1
        history += zip(chosen, places + centre)
        if not beam.scores.max() > peak - PATIENCE:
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
