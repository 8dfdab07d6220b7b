"""The gated (kernel, detection) pairs of a whole report, over all its models and times."""
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..batch.beliefs import Beliefs, take_rows
from ..batch.family import Family
from ..batch.models import BatchModel
from ..batch.pairs import Expansion, Pairs, Posterior, gate, gate_threshold
from ..batch.report import Report
from ..core.jit import Array

FEW_PAIRS = 60  # which flow sooner than they could be thinned
NO_PAIRS: tuple[Array, ...] = (
    np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0), np.empty(0))


def seen_part(means: Array, covars: Array, beliefs: Beliefs) -> tuple[Array, Array]:
    """What a sensor sees of kernels that may be joint ones, of twice the size of the beliefs'."""
    size = beliefs.means.shape[1]
    if means.shape[1] == size:
        return means, covars
    return means[:, size:].copy(), covars[:, size:, size:].copy()


class Block(NamedTuple):
    """The pairs of one family of a report."""

    pairs: Pairs
    means: Array  # of the kernels that `pairs` count in
    covars: Array
    kernels: Array  # (P): each pair's kernel in the beliefs
    family: Family
    log_priors: Array  # (P): the weight before the evidence
    log_evidence: Array  # (P): from the gate's Gaussians, until there is a posterior
    posterior: Posterior | None = None

    @classmethod
    def gated(cls, report: Report, family: Family, means: Array, covars: Array,
              expanded: Expansion, weights: Array, audibility: Array, prob_gate: float,
              birth_rates: Array | float | None = None,
              model: BatchModel | None = None) -> 'Block':
        """Gate a family of one model against kernels of these weights and audibility (K or 1, G).

        With `birth_rates`, the kernels are tiles of the birth density. `model` is that of the
        expansion, if it is not the report's.
        """
        new, rates = birth_rates is not None, 1.0 if birth_rates is None else birth_rates
        scale = rates
        if report.prob_uniform is not None:
            scale = rates * report.chances(report.prob_uniform, audibility, new).detect
        if not isinstance(scale, float):
            weights, scale = weights * scale, 1.0
        log_clutter = report.log_clutter
        if len(report.parts) > 1:
            log_clutter = log_clutter[family.detections]
        pairs, log_evidence, log_priors = gate(
            model or report.models[family.parts[0]], expanded, family.values,
            gate_threshold(prob_gate, len(family.values)), weights, scale, log_clutter)
        block = cls(pairs, means, covars, pairs.kernels, family, log_priors, log_evidence)
        if report.prob_uniform is not None:  # which is in the scale already
            return block
        return block.with_detection_chances(report, audibility, new)

    def with_detection_chances(self, report: Report, audibility: Array,
                               new: bool = False) -> 'Block':
        """With each pair's chance of detection in its prior, and without those that have none."""
        count = len(self.kernels)
        in_view: Array | float | None = report.prob_uniform
        if not count:
            return self
        if in_view is None:
            # What counts is where the object is if it made the detection. A kernel that is mostly
            # outside a field of view may yet explain a detection within it.
            rough = self.with_posterior(self.pairs.rough_posterior()) if self.covars.size else self
            in_view = report.prob_detect_by_part(
                *rough.conditioned(np.arange(count)), self.family.part_of[self.pairs.detections])
        if len(audibility) > 1:
            audibility = audibility[self.kernels]
        with np.errstate(divide='ignore'):
            log_priors = self.log_priors + np.log(report.chances(in_view, audibility, new).detect)
        possible = (log_priors > -np.inf).nonzero()[0]
        return self.take(possible, log_priors[possible])

    @property
    def detections(self) -> Array:
        """Each pair's detection in the report."""
        return self.family.detections[self.pairs.detections]

    def take(self, chosen: Array, log_priors: Array | None = None) -> 'Block':
        pairs = self.pairs.take(chosen)
        kernels = pairs.kernels if self.kernels is self.pairs.kernels else self.kernels[chosen]
        return Block(pairs, self.means, self.covars, kernels, self.family,
                     self.log_priors[chosen] if log_priors is None else log_priors,
                     self.log_evidence[chosen])

    def exact(self) -> 'Block':
        return self

    def compact(self) -> 'Block':
        """Without the kernels that are in no pair, which many parts could not all hold."""
        if not self.covars.size:
            return self
        used, kernels = np.unique(self.pairs.kernels, return_inverse=True)
        expanded = Expansion._make(field.take(used, -1) for field in self.pairs.expansion)
        return self._replace(pairs=self.pairs._replace(expansion=expanded, kernels=kernels),
                             means=self.means[used], covars=self.covars[used])

    def with_posterior(self, posterior: Posterior) -> 'Block':
        return Block(self.pairs, self.means, self.covars, self.kernels, self.family,
                     self.log_priors, posterior.log_evidence, posterior)

    def conditioned(self, chosen: Array) -> tuple[Array, Array]:
        """The posterior kernel of each chosen pair. Plain particles stay as they are."""
        parents = self.pairs.kernels[chosen]
        if self.posterior is None:
            return self.means[parents, :self.pairs.model.ndim_state], self.covars[parents]
        return self.pairs.conditioned(self.means, self.covars, self.posterior, parents, chosen)


class RoughBlock(NamedTuple):
    """Pairs whose evidence is only good enough to thin them by. See `pairwise`."""

    kernels: Array
    detections: Array  # in the report
    log_priors: Array
    log_evidence: Array
    refine: Callable[['RoughBlock'], Block]

    def take(self, chosen: Array, log_priors: Array | None = None) -> 'RoughBlock':
        return RoughBlock(self.kernels[chosen], self.detections[chosen],
                          self.log_priors[chosen] if log_priors is None else log_priors,
                          self.log_evidence[chosen], self.refine)

    def exact(self) -> Block:
        return self.refine(self)


AnyBlock = Block | RoughBlock


class Candidates:
    """The pairs of several blocks as one list, in order of kernel."""

    def __init__(self, blocks: Sequence[AnyBlock] = ()) -> None:
        self.blocks = blocks
        self._order: Array | None = None  # of the blocks' pairs, end to end, if there are several
        columns: list[tuple[Array, ...]]
        columns = [(block.kernels, block.detections, block.log_priors, block.log_evidence)
                   for block in blocks] if blocks else [NO_PAIRS]
        if len(columns) > 1:
            joined = [np.concatenate(column) for column in zip(*columns)]
            self._order = joined[0].argsort(kind='stable')
            columns = [tuple(column[self._order] for column in joined)]
        self.kernels, self.detections, self.log_priors, self.log_evidence = columns[0]

    def _by_block(self, chosen: Array) -> Iterator[tuple[AnyBlock, Array | slice, Array]]:
        """Each block, which of the chosen pairs are its own, and their indices in it."""
        if self._order is None:
            for block in self.blocks:
                yield block, slice(None), chosen
            return
        places, start = self._order[chosen], 0
        for block in self.blocks:
            own = np.flatnonzero((places >= start) & (places < start + len(block.kernels)))
            if len(own):
                yield block, own, places[own] - start
            start += len(block.kernels)

    def take(self, chosen: Array, log_priors: Array) -> list[AnyBlock]:
        return [block.take(local, log_priors[own]) for block, own, local in self._by_block(chosen)]

    def posterior_kernels(self, prior: Beliefs, parents: Array,
                          origins: Array) -> tuple[Array, Array]:
        """Copies of the `parents` kernels, each updated by its pair in `origins`, or not if -1."""
        block = self.blocks[0] if len(self.blocks) == 1 else None
        if isinstance(block, Block) and block.means is prior.means and block.posterior:
            return block.pairs.conditioned(  # the usual case, in one compiled call
                prior.means, prior.covars, block.posterior, parents, origins)
        means, covars = take_rows(prior.means, parents), take_rows(prior.covars, parents)
        slots = np.flatnonzero(origins >= 0)
        for block, own, local in self._by_block(origins[slots]):
            means[slots[own]], covars[slots[own]] = block.exact().conditioned(local)
        return means, covars
