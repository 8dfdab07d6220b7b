"""A beam search outward from seeds: a detection or two, on the birth tiles that suit them.

The review of births runs it over one scan, and Rebuild over several. A hypothesis lists the
detections that it took, which an update would forget. So it can be fitted to all those of one time
at once, and can be told from the hypotheses about other objects.
"""
from typing import NamedTuple

import numpy as np

from ..batch.beliefs import Beliefs
from ..batch.pairs import expand, gate, gate_threshold
from ..batch.stack import stack_of
from ..core import beam as core
from ..core import expansion, refitting
from ..core.beam import PATIENCE, Beam, Pruning
from ..core.jit import Array
from .errors import models_may_fail
from .window import Window

PROB_GATE = 0.9999
TILE_MARGIN = 6.0  # of log weight, under the likeliest tile for a seed
#: A hypothesis is fitted again when curvature has added this much to the variance of its noise.
MAX_CURVATURE = 0.5
SEED_FITS, LATER_FITS = 4, 2  # most linearisations, for a seed and for a further detection


class Seeds(NamedTuple):
    """S sets of detections, each of which some hypotheses must take."""

    detections: Array  # (S, 1) or (S, 2), of different reports
    groups: Array  # (S), from zero: the hypotheses of one group compete for room in the beam


class Hypotheses(NamedTuple):
    """A score is against all its detections being clutter, at a birth rate of one."""

    beam: Beam
    detections: Array  # (B, R): in each of the search's reports, or -1
    noises: Array  # (B, R), as in `Hypothesis`
    # The rest is about the node that the search has reached.
    priors: Array  # which of the kernels that arrived there each one was
    log_evidence: Array  # the part of its score that its detections there give, by their values
    curvature: Array  # the variance that this has added to their noise, over that noise's


def _tiles_for(window: Window, tiles: Beliefs, seeds: Seeds, width: int) -> tuple[Array, Array]:
    """Pairs of a seed and a tile that is likely to have made it: up to `width` in each group."""
    scores = np.tile(np.log(tiles.weights), (len(seeds.groups), 1))
    looks = window.look_of[seeds.detections]
    for look in np.unique(looks).tolist():
        rows, columns = np.nonzero(looks == look)
        near = np.flatnonzero((scores[rows] > -np.inf).any(axis=0))
        model = window.parts[look].model
        # A gate needs their values in order, which is that of their numbers.
        detections, places = np.unique(seeds.detections[rows, columns], return_inverse=True)
        values = window.looks.values[detections, :len(model.periodic)].T.copy()
        with models_may_fail():
            expanded = expand(model, tiles.means.take(near, 0), tiles.covars.take(near, 0))
        gated, log_densities, _ = gate(
            model, expanded, values, gate_threshold(PROB_GATE, len(values)), tiles.weights, 1.0,
            np.zeros(len(detections)))
        fits = np.full((len(detections), len(tiles.weights)), -np.inf)
        fits[gated.detections, near[gated.kernels]] = log_densities
        scores[rows] += fits[places]

    rows, columns = np.nonzero(scores > scores.max(axis=1, keepdims=True) - TILE_MARGIN)
    order = np.lexsort((-scores[rows, columns], seeds.groups[rows]))
    groups = seeds.groups[rows[order]]
    ranks = np.arange(len(order)) - groups.searchsorted(groups)
    kept = order[ranks < width]
    return rows[kept], columns[kept]


class Search:
    """Through some rows of `window.events`, which include the looks of the seeds.

    It takes only the detections that are `allowed`, which has a flag for each of the window's.
    """

    def __init__(self, window: Window, events: Array, allowed: Array, pruning: Pruning) -> None:
        self.window, self.events, self.allowed, self.pruning = window, events, allowed, pruning
        looks = events[:, 2]
        #: Those that have detections, rising: one for each column of `Hypotheses.detections`.
        self.reports = np.unique(window.looks.reports[looks[looks >= 0]])
        self.node = -1  # that it has reached
        self._known_gains = core.uncounted(window.scans)
        self._prior_means = self._prior_covars = np.empty(0)
        self._seed_nodes: set[int] = set()

    def run(self, tiles: Beliefs, seeds: Seeds) -> Hypotheses:
        """The hypotheses that outlast the events, at `self.node`. There may be none."""
        found = self._start(tiles, seeds)
        # Tiles differ much in size, so `least_score` counts from the usual one of each group.
        groups = found.beam.groups
        offsets = np.bincount(groups, found.beam.scores) / np.maximum(np.bincount(groups), 1)
        found.beam.scores[:] -= offsets[groups]
        scan, peak = int(self.events[0, 0]), -np.inf
        for next_scan, report, look, node in self.events.tolist():
            if not len(found.priors):
                break
            if next_scan != scan:
                best = float(found.beam.scores.max())
                if best < peak - PATIENCE:
                    break
                core.enter(found.beam, self.window.scans, scan, next_scan)
                scan, peak = next_scan, max(peak, best)
            if node != self.node:
                found = self._move(found, node)
            found = self._meet(found, report, look)
        found.beam.scores[:] += offsets[found.beam.groups]
        return found

    def _start(self, tiles: Beliefs, seeds: Seeds) -> Hypotheses:
        window = self.window
        rows, kernels = _tiles_for(window, tiles, seeds, self.pruning.width)
        count, chosen = len(rows), seeds.detections[rows]
        detections = np.full((count, len(self.reports)), -1)
        np.put_along_axis(
            detections, self.reports.searchsorted(window.reports_of(chosen)), chosen, axis=1)
        beam = Beam(np.log(tiles.weights[kernels]), tiles.means[kernels], tiles.covars[kernels],
                    np.full((count, window.model.num_groups), float(window.model.prob_audible)),
                    np.full(count, -1), seeds.groups[rows])
        self._seed_nodes = set(window.looks.nodes[window.look_of[chosen]].ravel().tolist())
        return Hypotheses(beam, detections, np.zeros_like(detections), np.arange(count),
                          np.zeros(count), np.zeros(count))

    def _move(self, found: Hypotheses, node: int) -> Hypotheses:
        """To a later node, where each takes the detections of its seed that are of that time."""
        means, covars, count = found.beam.means, found.beam.covars, len(found.priors)
        if self.node >= 0:
            means, covars = self.window.dynamics.move(means, covars, self.node, node)
        self.node, self._prior_means, self._prior_covars = node, means, covars
        found = found._replace(
            beam=found.beam._replace(means=means.copy(), covars=covars.copy()),
            priors=np.arange(count), log_evidence=np.zeros(count), curvature=np.zeros(count))
        if node in self._seed_nodes:
            self._refit(found, np.flatnonzero(self._is_present(found.detections).any(axis=1)),
                        SEED_FITS)
        return found

    def _meet(self, found: Hypotheses, report: int, look: int) -> Hypotheses:
        """Each goes on without a detection of the look, and also with each that is in its gate."""
        window, beam, group = self.window, found.beam, int(self.window.scans.groups[report])
        is_first = np.isnan(self._known_gains[report])
        log_gains = core.miss(beam, window.scans, report,
                              window.prob_detect_in(report, beam.means, beam.covars),
                              self._known_gains)
        if look < 0:
            return found
        column = int(self.reports.searchsorted(report))
        served = np.flatnonzero(found.detections[:, column] >= 0)
        beam.last_reports[served] = report
        if is_first:  # these have a detection from their seed, and so did not miss
            beam.scores[served] += log_gains[served]
            beam.audibility[served, group] = 1.0

        model = window.parts[look].model
        with models_may_fail():
            expanded = expand(model, beam.means, beam.covars)
        forecast = core.Forecast(*core.forecast_of(
            beam.covars, window.num_rows, model.axes, expanded.factors, expanded.predicted,
            expanded.slopes, expanded.bias, expanded.spread))
        arrays, chosen = core.branch(
            beam, window.looks, look, group, log_gains, self.allowed, forecast, self.pruning)
        branched, (parents, detections, noises) = Beam(*arrays), chosen.T
        found = Hypotheses(branched, *(array.take(parents, 0) for array in found[1:]))

        takers = np.flatnonzero(detections >= 0)
        parents = parents[takers]
        found.detections[takers, column] = detections[takers]
        found.noises[takers, column] = noises[takers]
        found.log_evidence[takers] += branched.scores[takers] - (beam.scores + log_gains)[parents]
        found.curvature[takers] += expanded.nonlinear_variances[parents]
        self._refit(found, takers[found.curvature[takers] > MAX_CURVATURE], LATER_FITS)
        return found

    def _is_present(self, detections: Array) -> Array:
        """Whether each is a detection, and is of the present node."""
        nodes = self.window.looks.nodes[self.window.look_of[detections]]
        return (detections >= 0) & (nodes == self.node)

    def _refit(self, found: Hypotheses, chosen: Array, rounds: int) -> None:
        """Condition some hypotheses anew, in place, on all their detections of the present node.

        One by one, the first detections met a wide kernel, and most of what they say was lost to
        its curvature. Linearised together, at their result, they are nearly exact.
        """
        if not len(chosen):
            return
        window, beam, priors = self.window, found.beam, found.priors[chosen]
        rows, columns = np.nonzero(self._is_present(found.detections[chosen]))
        detections, noises = (array[chosen[rows], columns]
                              for array in (found.detections, found.noises))
        looks = window.look_of[detections]
        used = np.unique(looks)
        stack = stack_of([window.parts[look].model for look in used.tolist()])
        rows = np.ascontiguousarray(rows)  # or numba compiles again for the other layout
        taken = refitting.Taken(
            rows, used.searchsorted(looks), window.looks.values[detections],
            window.looks.weights[looks, noises],
            window.looks.log_peaks[looks, noises] - window.looks.log_clutter[detections])

        means, covars = beam.means.take(chosen, 0), beam.covars.take(chosen, 0)
        for _ in range(rounds):
            centres, factors, probes = expansion.probes(means, covars, stack.axes)
            with models_may_fail():
                values, jacobians = stack.linearise(probes, centres[:, 0], factors)
            means, covars = self._prior_means.take(priors, 0), self._prior_covars.take(priors, 0)
            log_evidence, curvature = refitting.condition_near(
                taken, values, jacobians, centres, factors, stack.axes, stack.whitener,
                stack.periodic, stack.rows, means, covars)
            if curvature.max() < MAX_CURVATURE:
                break
        beam.means[chosen], beam.covars[chosen] = means, covars
        beam.scores[chosen] += log_evidence - found.log_evidence[chosen]
        found.log_evidence[chosen], found.curvature[chosen] = log_evidence, curvature
