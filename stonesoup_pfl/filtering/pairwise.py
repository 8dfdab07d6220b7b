"""Gate a family whose detections have different times or models.

No one prediction of a kernel serves all such detections, and a prediction for each kernel and
detection would cost their product. So there are two steps:

1. Each kernel gets a wider *cover*, which holds its gates at all the family's times. Gating the
   covers gives rough pairs, which a hypothesiser may thin.
2. Each pair that is left gets a kernel of its own, at its detection's time. Those are expanded
   together, and then flow together.
"""
import datetime
from collections.abc import Sequence
from functools import partial

import numpy as np

from ..batch.beliefs import Beliefs
from ..batch.family import Family, ModelByKernel
from ..batch.models import BatchModel
from ..batch.motion import Mover
from ..batch.moves import Bridge
from ..batch.pairs import Pairs, expand, gate, gate_threshold
from ..batch.report import Report
from ..core import expansion, linalg
from ..core.jit import Array
from ..support import angular
from .candidates import Block, RoughBlock, seen_part

#: A gate of radius r about every point of a path from -d to d lies within that of the covariance
#: (1 + p) P + (1 + 1 / p) d d' / r^2, for any p. This is p.
COVER_SLACK = 0.15
#: The gate of a cover so improbable that it then loses no more than a certain kernel's gate does.
#: Most kernels are, so this saves many pairs.
FAINT_PROB_GATE = 0.99


class PairwiseGate:
    """For kernels that move from `before` to `after` while the family's detections are made."""

    def __init__(self, report: Report, family: Family, before: Beliefs, after: Beliefs,
                 mover: Mover, prob_gate: float) -> None:
        self.report, self.family, self.after = report, family, after
        self.threshold = gate_threshold(prob_gate, len(family.values))
        self._cover_thresholds: Array | float = self.threshold
        if prob_gate > FAINT_PROB_GATE:
            chances = after.existence.repeat(after.sizes) * after.weights
            self._cover_thresholds = np.where(
                chances * (1 - FAINT_PROB_GATE) < 1 - prob_gate,
                gate_threshold(FAINT_PROB_GATE, len(family.values)), self.threshold)
        times = sorted({report.parts[part].timestamp for part in family.parts})
        places = {time: place for place, time in enumerate(times)}
        self._time_of = np.array(
            [places[report.parts[part].timestamp] for part in family.part_of.tolist()])
        self._members = report.by_model(family)
        #: By a detection's number in the report: its place in the family, and its model's.
        self._places, self._owners = np.empty((2, report.count), np.int64)
        self._places[family.detections] = np.arange(len(family.detections))
        for number, member in enumerate(self._members):
            self._owners[member.detections] = number
        self._bridge, self._covers = None, (after.means, after.covars)
        if times != [after.timestamp]:
            self._bridge = Bridge(mover, before, after, times)
            self._covers = _covers(_along_the_way(before, after, times, mover), self.threshold)

    def rough(self, models: Sequence[BatchModel], weights: Array) -> RoughBlock:
        """The pairs in the covers' gates, under these models of the report's parts."""
        report, columns = self.report, []
        distinct = [models[member.parts[0]] for member in self._members]
        if report.prob_uniform is not None:
            weights = weights * report.chances(report.prob_uniform, self.after.audibility).detect
        for member, model in zip(self._members, distinct):
            pairs, log_evidence, log_priors = gate(
                model, expand(model, *self._covers), member.values, self._cover_thresholds,
                weights, 1.0, report.log_clutter[member.detections])
            columns.append(
                (pairs.kernels, member.detections[pairs.detections], log_priors, log_evidence))
        refine = partial(self._exact, distinct)
        if len(columns) == 1:
            return RoughBlock(*columns[0], refine)
        kernels, detections, log_priors, log_evidence = map(np.concatenate, zip(*columns))
        block = RoughBlock(kernels, detections, log_priors, log_evidence, refine)
        return block.take(kernels.argsort(kind='stable'))

    def _exact(self, models: Sequence[BatchModel], rough: RoughBlock) -> Block:
        kernels, log_priors = rough.kernels, rough.log_priors
        places = self._places[rough.detections]
        if self._bridge is None:
            means, covars = self.after.means[kernels], self.after.covars[kernels]
        else:
            means, covars = self._bridge.joint(kernels, self._time_of[places])
        model, values = models[0], self.family.values
        if len(models) > 1:
            owners = self._owners[rough.detections]
            model = ModelByKernel(models, owners, values[:, places])
            values = np.zeros(values.shape)
            values[:, places] = model.whitened
            log_priors = log_priors + np.array([one.log_scale for one in models])[owners]
        pairs = Pairs(model, expand(model, *seen_part(means, covars, self.after)), values,
                      np.arange(len(kernels)), places)
        distances, log_evidence = _innovations(pairs)
        block = Block(pairs, means, covars, kernels, self.family, log_priors, log_evidence)
        block = block.take((distances <= self.threshold).nonzero()[0])
        if self.report.prob_uniform is not None:  # which is in the priors already
            return block
        return block.with_detection_chances(self.report, self.after.audibility)


def _along_the_way(before: Beliefs, after: Beliefs, times: Sequence[datetime.datetime],
                   mover: Mover) -> list[Beliefs]:
    """The kernels at the first of the times, halfway in case they turn, and at the last."""
    start, end = before.timestamp or times[0], after.timestamp or times[-1]
    return [mover.to(before if start <= time < end else after, time)
            for time in (times[0], times[0] + (times[-1] - times[0]) / 2, times[-1])]


def _covers(stages: Sequence[Beliefs], threshold: float) -> tuple[Array, Array]:
    """For each kernel, a Gaussian about its whole path."""
    first, halfway, last = stages
    legs = np.array([halfway.means - first.means, last.means - halfway.means])
    if axes := angular.wrapping(last.angles):
        legs[..., axes] = angular.wrap(legs[..., axes])
    along, aside = (legs[0] + legs[1]) / 2, (legs[0] - legs[1]) / 2
    # A kernel is nearly always widest at the last time, unless that is reached by going back.
    at_first, at_last = np.einsum('kaa->ka', first.covars), np.einsum('kaa->ka', last.covars)
    growth = np.divide(at_first, at_last, out=np.ones(at_first.shape), where=at_last > 0)
    covars = last.covars * (1 + COVER_SLACK) * growth.max(axis=1, initial=1)[:, None, None]
    # No narrower than an even spread along the path, since its density guides the thinning.
    share = max((1 + 1 / COVER_SLACK) / threshold, 1 / 3)
    for offset in (along, aside):
        covars += share * offset[:, :, None] * offset[:, None]
    return first.means + along + aside / 2, covars


def _innovations(pairs: Pairs) -> tuple[Array, Array]:
    """The squared distance and log density of each detection, from the kernel that it has."""
    model, expanded = pairs.model, pairs.expansion
    residuals = expansion.differences(pairs.values.take(pairs.detections, 1)[:, None].copy(),
                                      expanded.predicted, model.whitener, model.periodic)
    scaled = linalg.solve_lower(expanded.spread, residuals - expanded.bias)
    distances = (scaled**2).sum(axis=(0, 1))
    widths = np.sqrt(2 * np.pi) * np.einsum('zzk->zk', expanded.spread)
    return distances, model.log_scale - np.log(widths).sum(axis=0) - distances / 2
