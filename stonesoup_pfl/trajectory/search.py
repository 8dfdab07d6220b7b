"""Extend: beam searches that start a trajectory from a detection, or grow one at its ends.

A search takes only the detections that are `allowed`, which has a flag for each of the window's.
"""
from collections.abc import Iterator, Sequence

import numpy as np

from ..core import beam as core
from ..core.beam import MAX_FALL_FROM_PEAK, Beam, LinearisedStages, Pruning
from ..core.jit import Array
from ..core.smoothing import Steps
from ..support.covariances import stds_of
from .errors import ModelFailure, models_may_fail
from .global_hypothesis import holders_of
from .hypothesis import Hypothesis
from .iterated_smoother import coast
from .score import Trajectory, try_fit
from .seeds import Seeds, SeedSearch
from .window import Stages, Window

START_WIDTH = 100  # of the beam, while a few detections leave an object's position open
EXTENSION_WIDTH = 8  # of the beam, once the object is located
#: The search from a seed stops after so many parts, which locate most objects,
MAX_START_PARTS = 16
#: or after so many scans that have detections.
MAX_START_SCANS = 8
MAX_LINEARISED_SCANS = 20  # that one linearisation serves: fewer while the trajectory is short


def start_from(window: Window, seeds: Array, allowed: Array) -> Trajectory | None:
    """The first few scans of the best trajectory through one of the `seeds`, if there is any.

    The seeds are detections of one part.
    """
    try:
        hypothesis = _locate(window, seeds, allowed)
    except ModelFailure:
        return None
    return None if hypothesis is None else try_fit(window, window.in_order(hypothesis))


def _locate(window: Window, seeds: Array, allowed: Array) -> Hypothesis | None:
    """The best hypothesis after a few scans, with its latest detection first."""
    part = int(window.part_of[seeds[0]])
    recorded = window.parts[part]
    with models_may_fail():
        tiles = window.births.tiles_for(recorded.part, recorded.model)
    search = SeedSearch(window, _first_stages(window, part), allowed, Pruning(START_WIDTH))
    hypotheses = search.run(tiles, Seeds(seeds[:, None], pools=np.zeros_like(seeds)))
    if not len(hypotheses.beam.scores):
        return None
    best = int(hypotheses.beam.scores.argmax())
    columns = np.flatnonzero(hypotheses.detections[best] >= 0)
    columns = columns[np.argsort(-hypotheses.detections[best, columns])]
    detections = hypotheses.detections[best, columns]

    # Its first states were still open. The last is known best, so that is moved back to them.
    node = search.node
    mean = hypotheses.beam.means[[best]]
    states = []
    for earlier_node in window.nodes_of(detections).tolist():
        mean, _ = window.dynamics.move(mean, window.births.covar[None], node, earlier_node)
        node = earlier_node
        states.append(mean[0])
    return Hypothesis(detections, hypotheses.noises[best, columns], np.array(states))


def _first_stages(window: Window, part: int) -> Stages:
    """The stages of the few whole scans from that of a part onward."""
    stages = window.stages
    start = window.stage_starts[stages.scans[np.argmax(stages.parts == part)]]
    part_scans = stages.scans[start:][stages.parts[start:] >= 0]
    last_scan = np.unique(part_scans[:MAX_START_PARTS])[:MAX_START_SCANS][-1]
    return stages.take(slice(start, window.stage_starts[last_scan + 1]))


def extend(window: Window, trajectory: Trajectory, allowed: Array) -> Trajectory:
    """Add detections after its end and then before its start, where that raises its score."""
    for backward in (False, True):
        if backward and trajectory.origin >= 0:
            break
        try:
            extension = _search_beyond(window, trajectory, allowed, backward)
        except ModelFailure:
            continue
        if len(extension.detections):
            longer = try_fit(window, window.in_order(trajectory.hypothesis.followed_by(extension)))
            if longer is not None and longer.score > trajectory.score:
                trajectory = longer
    return trajectory


def _search_beyond(window: Window, trajectory: Trajectory, allowed: Array,
                   backward: bool) -> Hypothesis:
    """The further detections, before its first scan or after its last, that add most score."""
    nodes = window.nodes_of(trajectory.detections)
    if backward:
        scan, node = trajectory.seen.start, int(nodes[0])
    else:
        scan, node = trajectory.seen.stop - 1, int(nodes.max(initial=0))
    row = node - trajectory.first_node
    beam = Beam(np.zeros(1), trajectory.means[[row]], trajectory.covars[[row]],
                trajectory.life.audibilities[[scan - trajectory.span.start]],
                last_reports=np.full(1, -1), pools=np.zeros(1, np.int64))
    counted_odds = np.full(len(window.report_scans), np.nan)  # see `core.count_miss`

    history: list[tuple[Array, Array]] = []  # by stage: the beam's choices, and its means
    peak = 0.0  # the best score so far,
    peak_length, peak_index = 0, 0  # with the length of the history and its index in the beam
    for stages in _batches_beyond(window, trajectory, backward):
        best = int(beam.scores.argmax())
        reference = beam.means[best].copy()
        linearised, steps = _linearise(
            window, stages, node, reference, beam.covars[best], backward)
        arrays, choices, offsets, scores = core.follow(
            beam._replace(means=beam.means - reference), scan, linearised, steps, window.scans,
            window.table, allowed, counted_odds, Pruning(EXTENSION_WIDTH), peak)
        beam = Beam(*arrays)
        if scores.max() > peak:
            peak = float(scores.max())
            stage, peak_index = divmod(int(scores.argmax()), EXTENSION_WIDTH)
            peak_length = len(history) + stage + 1
        history += zip(choices, offsets + reference)
        if not beam.scores.max(initial=-np.inf) > peak - MAX_FALL_FROM_PEAK:
            break
        beam = beam._replace(means=beam.means + reference)
        scan = int(stages.scans[-1])
        node = _node_after(node, int(linearised.nodes[-1]), backward)
    return _trace_back(history[:peak_length], peak_index, window.size)


def _batches_beyond(window: Window, trajectory: Trajectory, backward: bool) -> Iterator[Stages]:
    """The stages beyond one end of a trajectory, as many at a time as one linearisation serves."""
    seen = trajectory.seen if len(trajectory.detections) else range(0)
    length = len(seen)
    edge = seen.start if backward else seen.stop
    last_edge = 0 if backward else window.num_scans
    while edge != last_edge:
        count = 1
        if window.dynamics.is_linear:
            count = min(max(length // 2, 1), MAX_LINEARISED_SCANS)
        if backward:
            next_edge = max(edge - count, last_edge)
            rows = np.arange(window.stage_starts[next_edge], window.stage_starts[edge])[::-1]
        else:
            next_edge = min(edge + count, last_edge)
            rows = np.arange(window.stage_starts[edge], window.stage_starts[next_edge])
        if len(rows):
            yield window.stages.take(rows)
        edge = next_edge
        length += count


def _node_after(node: int, num_steps: int, backward: bool) -> int:
    return node - num_steps if backward else node + num_steps


def _linearise(window: Window, stages: Stages, node: int, mean: Array, covar: Array,
               backward: bool) -> tuple[LinearisedStages, Steps]:
    """Linearise the stages where a state at `node` would coast to, as offsets from its mean."""
    num_steps = np.maximum(node - stages.nodes if backward else stages.nodes - node, 0)
    end = _node_after(node, int(num_steps[-1]), backward)
    steps = window.dynamics.mean_steps(node, end, mean, stds_of(covar))
    offsets, covars = coast(covar, steps)
    offsets, covars = offsets[num_steps], covars[num_steps]

    predicted = np.zeros((len(stages.parts), window.num_rows))
    slopes = np.zeros((len(stages.parts), window.num_rows, window.size))
    is_part = stages.parts >= 0
    predicted[is_part], slopes[is_part] = window.linearise(
        stages.parts[is_part], mean + offsets[is_part], stds_of(covars[is_part]))
    prob_detect = window.prob_detect(stages.reports, mean + offsets, covars)
    return LinearisedStages(stages.scans, stages.reports, stages.parts, num_steps, prob_detect,
                            offsets, predicted, slopes), steps


def _trace_back(history: Sequence[tuple[Array, Array]], index: int, size: int) -> Hypothesis:
    """Follow one hypothesis of the last beam back through its parents, for their detections."""
    detections, noises, states = [], [], []
    for choices, means in reversed(history):
        parent, detection, noise = choices[index].tolist()
        if detection >= 0:
            detections.append(detection)
            noises.append(noise)
            states.append(means[index])
        index = parent
    return Hypothesis(np.array(detections, np.int64), np.array(noises, np.int64),
                      np.array(states).reshape(-1, size))


def extend_all(window: Window, trajectories: Sequence[Trajectory]) -> list[Trajectory]:
    """Extend each trajectory into the free detections, the best one first."""
    is_free = holders_of(window, trajectories) < 0
    result = []
    for trajectory in sorted(trajectories, key=lambda trajectory: -trajectory.score):
        longer = extend(window, trajectory, is_free)
        is_free[longer.detections] = False
        result.append(longer)
    return result


def add_births(window: Window, trajectories: Sequence[Trajectory], num_searches: int,
               generator: np.random.Generator) -> list[Trajectory]:
    """Seek objects that the filter missed, from the free detections of evenly spread parts."""
    result = list(trajectories)
    is_free = holders_of(window, trajectories) < 0
    fractions = (np.arange(num_searches) + generator.random(num_searches)) / max(num_searches, 1)
    if not window.parts:
        return result
    for part in np.unique((fractions * len(window.parts)).astype(int)).tolist():
        start, stop = window.table.starts[part:part + 2]
        seeds = start + np.flatnonzero(is_free[start:stop])
        if not len(seeds):
            continue
        newborn = start_from(window, seeds, is_free)
        if newborn is None:
            continue
        newborn = extend(window, newborn, is_free)
        if newborn.score > 0:
            result.append(newborn)
            is_free[newborn.detections] = False
    return result
