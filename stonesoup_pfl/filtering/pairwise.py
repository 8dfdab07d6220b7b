"""Gate a family whose detections have different times or models.

No one prediction of a kernel serves all such detections, and a prediction for each kernel and
detection would cost their product. So there are two steps:

1. Each kernel gets an *envelope*: a wider Gaussian, whose gate holds the kernel's gates at all the
   family's times. Gating the envelopes gives provisional pairs, which a hypothesiser may thin.
2. Each pair that is left gets a kernel of its own, at its detection's time. Those are expanded
   together, and then flow together.

A gate of radius r under the covariance P, about every point of a path from -d to d, lies within
the gate of the same radius under (1 + s) P + (1 + 1 / s) d d' / r^2, for any slack s.
"""
import datetime
from collections.abc import Sequence
from functools import partial

import numpy as np

from ..batch.beliefs import Beliefs
from ..batch.family import Family, ModelByKernel
from ..batch.model_base import BatchModel
from ..batch.motion import Mover
from ..batch.moves import Bridge
from ..batch.pairs import Pairs, expand, gate, gate_threshold
from ..batch.report import Report
from ..core import expansion, linalg
from ..core.jit import Array
from ..support import angular
from .candidates import Block, Candidates, ProvisionalBlock, at_detection_time

#: The slack s. With more, an envelope is shorter along the path, and wider across it.
ENVELOPE_SLACK = 0.15
#: The gate for a kernel so improbable that it then loses no more than a certain kernel's gate
#: does. Most kernels are that improbable, so this saves many pairs.
IMPROBABLE_PROB_GATE = 0.99


class PairwiseGate:
    """Gates kernels that move from `before` to `after` while the family's detections are made."""

    def __init__(self, report: Report, family: Family, before: Beliefs, after: Beliefs,
                 mover: Mover, prob_gate: float) -> None:
        self._report, self._family, self._after = report, family, after
        self._threshold = gate_threshold(prob_gate, len(family.values))
        self._envelope_thresholds: Array | float = self._threshold
        if prob_gate > IMPROBABLE_PROB_GATE:
            probabilities = after.existence.repeat(after.sizes) * after.weights
            is_improbable = probabilities * (1 - IMPROBABLE_PROB_GATE) < 1 - prob_gate
            narrow = gate_threshold(IMPROBABLE_PROB_GATE, len(family.values))
            self._envelope_thresholds = np.where(is_improbable, narrow, self._threshold)

        times = sorted({report.parts[part].timestamp for part in family.parts})
        index_of_time = {time: index for index, time in enumerate(times)}
        #: For each detection of the family: the index of its time.
        self._time_indices = np.array(
            [index_of_time[report.parts[part].timestamp] for part in family.part_of.tolist()])
        self._subfamilies = report.by_model(family)
        #: For each detection of the report: its index in the family, and its subfamily's index.
        self._family_indices, self._model_indices = np.empty((2, report.count), np.int64)
        self._family_indices[family.detections] = np.arange(len(family.detections))
        for index, subfamily in enumerate(self._subfamilies):
            self._model_indices[subfamily.detections] = index

        self._bridge: Bridge | None = None
        self._envelope_means, self._envelope_covars = after.means, after.covars
        if times != [after.timestamp]:
            self._bridge = Bridge(mover, before, after, times)
            self._envelope_means, self._envelope_covars = _envelopes(
                _along_the_way(before, after, times, mover), self._threshold)

    def provisional_pairs(self, part_models: Sequence[BatchModel],
                          weights: Array) -> ProvisionalBlock:
        """Gate the envelopes, under these models of the report's parts."""
        report = self._report
        models = [part_models[subfamily.parts[0]] for subfamily in self._subfamilies]
        refine = partial(self._exact_pairs, models)
        if report.prob_uniform is not None:
            weights = weights * report.chances(report.prob_uniform, self._after.audibility).detect
        blocks = []
        for subfamily, model in zip(self._subfamilies, models):
            expanded = expand(model, self._envelope_means, self._envelope_covars)
            pairs, log_evidence, log_priors = gate(
                model, expanded, subfamily.values, self._envelope_thresholds, weights, 1.0,
                report.log_clutter[subfamily.detections])
            blocks.append(ProvisionalBlock(pairs.kernels, subfamily.detections[pairs.detections],
                                           log_priors, log_evidence, refine))
        if len(blocks) == 1:
            return blocks[0]
        joined = Candidates(blocks)
        return ProvisionalBlock(
            joined.kernels, joined.detections, joined.log_priors, joined.log_evidence, refine)

    def _exact_pairs(self, models: Sequence[BatchModel], provisional: ProvisionalBlock) -> Block:
        """Give each pair a kernel of its own, and keep those that pass the gate then."""
        kernels, log_priors = provisional.kernels, provisional.log_priors
        detections = self._family_indices[provisional.detections]
        if self._bridge is None:
            means, covars = self._after.means[kernels], self._after.covars[kernels]
        else:
            means, covars = self._bridge.joint(kernels, self._time_indices[detections])
        model, values = models[0], self._family.values
        if len(models) > 1:
            model_indices = self._model_indices[provisional.detections]
            model = ModelByKernel(models, model_indices, values[:, detections])
            values = np.zeros(values.shape)
            values[:, detections] = model.whitened
            # That model has unit noise, so each pair's own scale goes into its prior.
            log_scales = np.array([original.log_scale for original in models])
            log_priors = log_priors + log_scales[model_indices]
        measured_means, measured_covars = at_detection_time(means, covars, self._after)
        pairs = Pairs(model, expand(model, measured_means, measured_covars), values,
                      np.arange(len(kernels)), detections)
        squared_distances, log_evidence = _innovations(pairs)
        block = Block(pairs, means, covars, kernels, self._family, log_priors, log_evidence)
        block = block.take((squared_distances <= self._threshold).nonzero()[0])
        if self._report.prob_uniform is not None:  # which is in the priors already
            return block
        return block.with_prob_detect(self._report, self._after.audibility)


def _along_the_way(before: Beliefs, after: Beliefs, times: Sequence[datetime.datetime],
                   mover: Mover) -> list[Beliefs]:
    """The kernels at the first of the times, halfway in case they turn, and at the last."""
    start = before.timestamp or times[0]
    end = after.timestamp or times[-1]
    halfway = times[0] + (times[-1] - times[0]) / 2
    return [mover.to(before if start <= time < end else after, time)
            for time in (times[0], halfway, times[-1])]


def _envelopes(stages: Sequence[Beliefs], threshold: float) -> tuple[Array, Array]:
    """The mean and covariance of each kernel's envelope, for a gate of this squared radius."""
    first, halfway, last = stages
    legs = np.array([halfway.means - first.means, last.means - halfway.means])
    angular.wrap_axes(legs, angular.wrapping(last.angles))
    along = (legs[0] + legs[1]) / 2  # half of the chord
    aside = (legs[0] - legs[1]) / 2  # from the middle of the chord to the halfway point

    # A kernel is nearly always widest at the last time, unless that is reached by going back.
    first_variances = np.einsum('kaa->ka', first.covars)
    last_variances = np.einsum('kaa->ka', last.covars)
    ratios = np.divide(first_variances, last_variances, out=np.ones(first_variances.shape),
                       where=last_variances > 0)
    covars = last.covars * (1 + ENVELOPE_SLACK) * ratios.max(axis=1, initial=1)[:, None, None]
    # No narrower than an even spread along the path, since its density guides the thinning.
    path_factor = max((1 + 1 / ENVELOPE_SLACK) / threshold, 1 / 3)
    for offset in (along, aside):
        covars += path_factor * offset[:, :, None] * offset[:, None]
    return first.means + along + aside / 2, covars


def _innovations(pairs: Pairs) -> tuple[Array, Array]:
    """The squared distance and log density of each pair, where each has a kernel of its own."""
    model, expanded = pairs.model, pairs.expansion
    residuals = expansion.differences(pairs.values.take(pairs.detections, 1)[:, None].copy(),
                                      expanded.predicted, model.whitener, model.periodic)
    normalised = linalg.solve_lower(expanded.spread, residuals - expanded.bias)
    squared_distances = (normalised**2).sum(axis=(0, 1))
    widths = np.sqrt(2 * np.pi) * np.einsum('zzk->zk', expanded.spread)
    return squared_distances, model.log_scale - np.log(widths).sum(axis=0) - squared_distances / 2
