"""A beam search forward from *seeds*: a detection or two, on the birth tiles that suit them.

The review of births runs it over one scan, and Rebuild over several. Unlike the filter's kernels,
each hypothesis lists the detections that it took. So it can be fitted to all those of one time at
once, and can be told from the hypotheses about other objects.
"""
from typing import NamedTuple

import numpy as np

from ..batch.beliefs import Beliefs
from ..batch.pairs import expand, gate, gate_threshold
from ..batch.stack import stack_of
from ..core import beam as core
from ..core import expansion, refitting
from ..core.beam import MAX_FALL_FROM_PEAK, Beam, Pruning
from ..core.jit import Array
from .errors import models_may_fail
from .window import Stages, Window

PROB_GATE = 0.9999  # that a tile's gate holds a detection that an object in the tile makes
MAX_TILE_GAP = 6.0  # of log weight, below the likeliest tile for a seed
#: A hypothesis is fitted again once its linearisation errors have this variance, over the noise's.
MAX_ERROR_VARIANCE = 0.5
MAX_SEED_ITERATIONS = 4  # of that fit for a seed, which starts from a whole tile,
MAX_LATER_ITERATIONS = 2  # and for a further detection


class Seeds(NamedTuple):
    """S sets of detections. Each hypothesis starts with one of them."""

    detections: Array  # (S, 1) or (S, 2), of different reports
    pools: Array  # (S), as in `Beam`


class SeededBeam(NamedTuple):
    """B hypotheses with their detections. The scores are for a birth rate of one."""

    beam: Beam
    detections: Array  # (B, R): in each of the search's `reports`, or -1
    noises: Array  # (B, R), as in `Hypothesis`
    # The rest is for fitting again at the node that the search has reached.
    priors: Array  # which of the states that were predicted to that node each one came from
    log_evidence: Array  # the part of its score that the values of its detections there give
    error_variances: Array  # of its linearisation errors there, over the noise's

    def take(self, parents: Array, beam: Beam) -> 'SeededBeam':
        """For a new `beam`, whose hypotheses descend from these."""
        return SeededBeam(beam, self.detections.take(parents, 0), self.noises.take(parents, 0),
                          self.priors.take(parents), self.log_evidence.take(parents),
                          self.error_variances.take(parents))


def _pair_with_tiles(window: Window, tiles: Beliefs, seeds: Seeds,
                     width: int) -> tuple[Array, Array]:
    """Return seeds and, for each, a tile that may well have made it: up to `width` in a pool."""
    scores = np.tile(np.log(tiles.weights), (len(seeds.pools), 1))  # by seed and tile
    parts = window.part_of[seeds.detections]
    for part in np.unique(parts).tolist():
        rows, columns = np.nonzero(parts == part)
        open_tiles = np.flatnonzero((scores[rows] > -np.inf).any(axis=0))
        model = window.parts[part].model
        # A gate needs their values in order, which is that of their numbers.
        detections, inverse = np.unique(seeds.detections[rows, columns], return_inverse=True)
        values = window.table.values[detections, :len(model.periodic)].T.copy()
        with models_may_fail():
            expanded = expand(
                model, tiles.means.take(open_tiles, 0), tiles.covars.take(open_tiles, 0))
        gated, log_densities, _ = gate(
            model, expanded, values, gate_threshold(PROB_GATE, len(values)), tiles.weights, 1.0,
            np.zeros(len(detections)))
        log_likelihoods = np.full((len(detections), len(tiles.weights)), -np.inf)
        log_likelihoods[gated.detections, open_tiles[gated.kernels]] = log_densities
        scores[rows] += log_likelihoods[inverse]

    rows, columns = np.nonzero(scores > scores.max(axis=1, keepdims=True) - MAX_TILE_GAP)
    order = np.lexsort((-scores[rows, columns], seeds.pools[rows]))
    pools = seeds.pools[rows[order]]
    ranks_in_pool = np.arange(len(order)) - pools.searchsorted(pools)
    best = order[ranks_in_pool < width]
    return rows[best], columns[best]


class SeedSearch:
    """One search through some of a window's stages, which must include the parts of the seeds.

    It takes only the detections that are `allowed`, which has a flag for each of the window's.
    """

    def __init__(self, window: Window, stages: Stages, allowed: Array, pruning: Pruning) -> None:
        self._window = window
        self._stages = stages
        self._allowed = allowed
        self._pruning = pruning
        #: Those that have detections, rising: one for each column of `SeededBeam.detections`.
        self.reports = np.unique(stages.reports[stages.parts >= 0])
        self.node = -1  # that it has reached
        self._prior_means = np.empty(0)  # the hypotheses' states as they were predicted to it
        self._prior_covars = np.empty(0)
        self._seed_nodes: set[int] = set()
        self._counted_odds = np.full(len(window.report_scans), np.nan)  # see `core.count_miss`

    def run(self, tiles: Beliefs, seeds: Seeds) -> SeededBeam:
        """Return the hypotheses that are left at the end, at `self.node`. There may be none."""
        hypotheses = self._start(tiles, seeds)
        # Tiles differ much in size, so `min_score` counts from the mean log weight of each pool.
        pools, scores = hypotheses.beam.pools, hypotheses.beam.scores
        baselines = np.bincount(pools, scores) / np.maximum(np.bincount(pools), 1)
        scores -= baselines[pools]

        stages = self._stages
        scan = int(stages.scans[0])
        peak = -np.inf
        for next_scan, report, part, node in zip(stages.scans.tolist(), stages.reports.tolist(),
                                                 stages.parts.tolist(), stages.nodes.tolist()):
            if not len(hypotheses.beam.scores):
                break
            if next_scan != scan:
                best = float(hypotheses.beam.scores.max())
                if best < peak - MAX_FALL_FROM_PEAK:
                    break
                peak = max(peak, best)
                core.enter_scan(hypotheses.beam, self._window.scans, scan, next_scan)
                scan = next_scan
            if node != self.node:
                hypotheses = self._predict(hypotheses, node)
            hypotheses = self._branch(hypotheses, report, part)
        hypotheses.beam.scores[:] += baselines[hypotheses.beam.pools]
        return hypotheses

    def _start(self, tiles: Beliefs, seeds: Seeds) -> SeededBeam:
        """The hypotheses list their seeds' detections, but are not yet updated with them."""
        window = self._window
        seed_rows, kernels = _pair_with_tiles(window, tiles, seeds, self._pruning.width)
        count = len(seed_rows)
        seed_detections = seeds.detections[seed_rows]
        self._seed_nodes = set(window.nodes_of(seed_detections).ravel().tolist())
        detections = np.full((count, len(self.reports)), -1)
        columns = self.reports.searchsorted(window.reports_of(seed_detections))
        np.put_along_axis(detections, columns, seed_detections, axis=1)
        audibility = np.full((count, window.model.num_groups), float(window.model.prob_audible))
        beam = Beam(np.log(tiles.weights[kernels]), tiles.means[kernels], tiles.covars[kernels],
                    audibility, last_reports=np.full(count, -1), pools=seeds.pools[seed_rows])
        return SeededBeam(beam, detections, np.zeros_like(detections), np.arange(count),
                          np.zeros(count), np.zeros(count))

    def _predict(self, hypotheses: SeededBeam, node: int) -> SeededBeam:
        """Move to a later node, and update each with its seed's detections of that time."""
        means, covars = hypotheses.beam.means, hypotheses.beam.covars
        if self.node >= 0:
            means, covars = self._window.dynamics.move(means, covars, self.node, node)
        self.node = node
        self._prior_means, self._prior_covars = means, covars
        count = len(means)
        hypotheses = hypotheses._replace(
            beam=hypotheses.beam._replace(means=means.copy(), covars=covars.copy()),
            priors=np.arange(count), log_evidence=np.zeros(count), error_variances=np.zeros(count))
        if node in self._seed_nodes:
            seeded_here = np.flatnonzero(self._is_at_node(hypotheses.detections).any(axis=1))
            self._refit(hypotheses, seeded_here, MAX_SEED_ITERATIONS)
        return hypotheses

    def _branch(self, hypotheses: SeededBeam, report: int, part: int) -> SeededBeam:
        """Let each go on without a detection of the part, and also with each in its gate."""
        window, beam = self._window, hypotheses.beam
        is_new_report = np.isnan(self._counted_odds[report])
        prob_detect = window.prob_detect_in(report, beam.means, beam.covars)
        log_odds = core.count_miss(beam, window.scans, report, prob_detect, self._counted_odds)
        if part < 0:
            return hypotheses
        group = int(window.scans.groups[report])
        column = int(self.reports.searchsorted(report))
        detected = np.flatnonzero(hypotheses.detections[:, column] >= 0)
        beam.last_reports[detected] = report
        if is_new_report:  # these have a detection from their seed, and so did not miss
            beam.scores[detected] += log_odds[detected]
            beam.audibility[detected, group] = 1.0

        model = window.parts[part].model
        with models_may_fail():
            expanded = expand(model, beam.means, beam.covars)
        forecast = core.Forecast(*core.forecast_of(
            beam.covars, window.num_rows, model.axes, expanded.factors, expanded.predicted,
            expanded.slopes, expanded.bias, expanded.spread))
        arrays, choices = core.branch(
            beam, window.table, part, group, log_odds, self._allowed, forecast, self._pruning)
        parents, detections, noises = choices.T
        children = hypotheses.take(parents, Beam(*arrays))

        updated = np.flatnonzero(detections >= 0)
        parents = parents[updated]
        children.detections[updated, column] = detections[updated]
        children.noises[updated, column] = noises[updated]
        scores_before = (beam.scores + log_odds)[parents]
        children.log_evidence[updated] += children.beam.scores[updated] - scores_before
        children.error_variances[updated] += expanded.nonlinear_variances[parents]
        inexact = updated[children.error_variances[updated] > MAX_ERROR_VARIANCE]
        self._refit(children, inexact, MAX_LATER_ITERATIONS)
        return children

    def _is_at_node(self, detections: Array) -> Array:
        """Whether each entry is a detection, and is of the node that the search has reached."""
        return (detections >= 0) & (self._window.nodes_of(detections) == self.node)

    def _refit(self, hypotheses: SeededBeam, chosen: Array, max_iterations: int) -> None:
        """Update some hypotheses anew, in place, with all their detections of the present node.

        One by one, the first detections met a wide kernel, and most of what they say was lost to
        its linearisation error. Linearised together, at their result, they are nearly exact.
        """
        if not len(chosen):
            return
        window, table, beam = self._window, self._window.table, hypotheses.beam
        rows, columns = np.nonzero(self._is_at_node(hypotheses.detections[chosen]))
        detections = hypotheses.detections[chosen[rows], columns]
        noises = hypotheses.noises[chosen[rows], columns]
        parts = window.part_of[detections]
        distinct_parts = np.unique(parts)
        stack = stack_of([window.parts[part].model for part in distinct_parts.tolist()])
        kernel_detections = refitting.KernelDetections(
            np.ascontiguousarray(rows),  # or numba compiles again for the other layout
            distinct_parts.searchsorted(parts), table.values[detections],
            table.weights[parts, noises],
            table.log_peaks[parts, noises] - table.log_clutter[detections])

        priors = hypotheses.priors[chosen]
        means, covars = beam.means.take(chosen, 0), beam.covars.take(chosen, 0)
        for _ in range(max_iterations):
            centres, factors, probes = expansion.probes(means, covars, stack.axes)
            with models_may_fail():
                values, jacobians = stack.linearise(probes, centres[:, 0], factors)
            means, covars = self._prior_means.take(priors, 0), self._prior_covars.take(priors, 0)
            log_evidence, error_variances = refitting.update_jointly(
                kernel_detections, values, jacobians, centres, factors, stack.axes, stack.whitener,
                stack.periodic, stack.rows, means, covars)
            if error_variances.max() < MAX_ERROR_VARIANCE:
                break
        beam.means[chosen], beam.covars[chosen] = means, covars
        beam.scores[chosen] += log_evidence - hypotheses.log_evidence[chosen]
        hypotheses.log_evidence[chosen] = log_evidence
        hypotheses.error_variances[chosen] = error_variances
