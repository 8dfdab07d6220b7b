"""The *pairs* of a report: each kernel with each detection that is in its gate.

A pair's weight in the association is its *prior* times its *evidence*:

    prior    = the kernel's weight * p_d / clutter(z)
    evidence = integral of f(z | x) N(x; the kernel's mean and covariance) dx

Pairs that can flow in one call are a `Block`. `Candidates` lists all the blocks of a report.
"""
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..batch.beliefs import Beliefs, take_rows
from ..batch.family import Family
from ..batch.model_base import BatchModel
from ..batch.pairs import Expansion, Pairs, Posterior, gate, gate_threshold
from ..batch.report import Report
from ..core.jit import Array

#: Up to this many pairs are not thinned, since it is quicker to let them all flow.
MAX_UNTHINNED_PAIRS = 60
NO_INDICES = np.empty(0, np.int64)
NO_LOGS = np.empty(0)


def at_detection_time(means: Array, covars: Array, beliefs: Beliefs) -> tuple[Array, Array]:
    """The part of each kernel that a sensor measures.

    That is all of it, unless it is a *joint* kernel, of twice the size of the beliefs' own. Such a
    one holds the state at the report's time, and then the state at its detection's time.
    """
    size = beliefs.means.shape[1]
    if means.shape[1] == size:
        return means, covars
    return means[:, size:].copy(), covars[:, size:, size:].copy()


class Block(NamedTuple):
    """The P pairs of one family of a report's detections."""

    pairs: Pairs
    means: Array  # of the kernels that `pairs.kernels` refers to, which may be joint ones
    covars: Array
    kernels: Array  # (P): each pair's kernel in the beliefs
    family: Family
    log_priors: Array  # (P)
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
        are_new = birth_rates is not None
        scale = 1.0 if birth_rates is None else birth_rates
        if report.prob_uniform is not None:
            scale = scale * report.chances(report.prob_uniform, audibility, are_new).detect
        if not isinstance(scale, float):  # the gate takes one scale for all kernels
            weights = weights * scale
            scale = 1.0
        log_clutter = report.log_clutter
        if len(report.parts) > 1:
            log_clutter = log_clutter[family.detections]
        pairs, log_evidence, log_priors = gate(
            model or report.models[family.parts[0]], expanded, family.values,
            gate_threshold(prob_gate, len(family.values)), weights, scale, log_clutter)
        block = cls(pairs, means, covars, pairs.kernels, family, log_priors, log_evidence)
        if report.prob_uniform is not None:  # which is in the scale already
            return block
        return block.with_prob_detect(report, audibility, are_new)

    def with_prob_detect(self, report: Report, audibility: Array,
                         are_new: bool = False) -> 'Block':
        """Put into the priors a p_d that varies with the state, and drop the pairs where it is 0.

        What counts is where the object is if it made the detection. A kernel that is mostly
        outside a field of view may yet explain a detection within it.
        """
        count = len(self.kernels)
        if not count:
            return self
        updated = self
        if self.covars.size:
            updated = self.with_posterior(self.pairs.linearised_posterior())
        means, covars = updated.conditioned(np.arange(count))
        prob_detect = report.prob_detect_by_part(
            means, covars, self.family.part_of[self.pairs.detections])
        if len(audibility) > 1:
            audibility = audibility[self.kernels]
        with np.errstate(divide='ignore'):
            log_priors = self.log_priors + np.log(
                report.chances(prob_detect, audibility, are_new).detect)
        possible = (log_priors > -np.inf).nonzero()[0]
        return self.take(possible, log_priors[possible])

    @property
    def detections(self) -> Array:
        """Each pair's detection, by its number in the report."""
        return self.family.detections[self.pairs.detections]

    def take(self, chosen: Array, log_priors: Array | None = None) -> 'Block':
        """The chosen pairs, with new priors if any are given, and without a posterior."""
        pairs = self.pairs.take(chosen)
        kernels = pairs.kernels if self.kernels is self.pairs.kernels else self.kernels[chosen]
        if log_priors is None:
            log_priors = self.log_priors[chosen]
        return Block(pairs, self.means, self.covars, kernels, self.family, log_priors,
                     self.log_evidence[chosen])

    def exact(self) -> 'Block':
        """Unlike a `ProvisionalBlock`, it is ready to flow as it is."""
        return self

    def compact(self) -> 'Block':
        """Drop the kernels that are in no pair. A report of many parts has no room for them."""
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
        """The posterior mean and covariance of each chosen pair. Particles stay as they are."""
        parents = self.pairs.kernels[chosen]
        if self.posterior is None:
            return self.means[parents, :self.pairs.model.ndim_state], self.covars[parents]
        return self.pairs.conditioned(self.means, self.covars, self.posterior, parents, chosen)


class ProvisionalBlock(NamedTuple):
    """Pairs whose evidence is only good enough to thin them by. See `pairwise`."""

    kernels: Array
    detections: Array  # by their numbers in the report
    log_priors: Array
    log_evidence: Array
    refine: Callable[['ProvisionalBlock'], Block]

    def take(self, chosen: Array, log_priors: Array | None = None) -> 'ProvisionalBlock':
        if log_priors is None:
            log_priors = self.log_priors[chosen]
        return ProvisionalBlock(self.kernels[chosen], self.detections[chosen], log_priors,
                                self.log_evidence[chosen], self.refine)

    def exact(self) -> Block:
        """Gate each pair again, at its detection's own time and under its own model."""
        return self.refine(self)


AnyBlock = Block | ProvisionalBlock


class Candidates:
    """The pairs of several blocks as one list, in order of kernel."""

    def __init__(self, blocks: Sequence[AnyBlock] = ()) -> None:
        self.blocks = blocks
        #: With several blocks: where each pair would be, if the blocks were put end to end.
        self._order: Array | None = None
        if not blocks:
            self.kernels = self.detections = NO_INDICES
            self.log_priors = self.log_evidence = NO_LOGS
        elif len(blocks) == 1:
            (block,) = blocks
            self.kernels, self.detections = block.kernels, block.detections
            self.log_priors, self.log_evidence = block.log_priors, block.log_evidence
        else:
            kernels = np.concatenate([block.kernels for block in blocks])
            self._order = order = kernels.argsort(kind='stable')
            self.kernels = kernels[order]
            self.detections = np.concatenate([block.detections for block in blocks])[order]
            self.log_priors = np.concatenate([block.log_priors for block in blocks])[order]
            self.log_evidence = np.concatenate([block.log_evidence for block in blocks])[order]

    def _by_block(self, chosen: Array) -> Iterator[tuple[AnyBlock, Array | slice, Array]]:
        """Yield each block, where its pairs are among the `chosen`, and where they are in it."""
        if self._order is None:
            for block in self.blocks:
                yield block, slice(None), chosen
            return
        positions = self._order[chosen]
        start = 0
        for block in self.blocks:
            stop = start + len(block.kernels)
            in_chosen = np.flatnonzero((positions >= start) & (positions < stop))
            if len(in_chosen):
                yield block, in_chosen, positions[in_chosen] - start
            start = stop

    def take(self, chosen: Array, log_priors: Array) -> list[AnyBlock]:
        """The blocks of the chosen pairs, with new priors."""
        return [block.take(in_block, log_priors[in_chosen])
                for block, in_chosen, in_block in self._by_block(chosen)]

    def posterior_kernels(self, prior: Beliefs, parents: Array,
                          origins: Array) -> tuple[Array, Array]:
        """Copies of the `parents` kernels, each updated by its pair in `origins`, or not if -1."""
        if len(self.blocks) == 1:
            (block,) = self.blocks
            if (isinstance(block, Block) and block.means is prior.means
                    and block.posterior is not None):  # the usual case takes one compiled call
                return block.pairs.conditioned(
                    prior.means, prior.covars, block.posterior, parents, origins)
        means, covars = take_rows(prior.means, parents), take_rows(prior.covars, parents)
        detected = np.flatnonzero(origins >= 0)
        for block, in_detected, in_block in self._by_block(origins[detected]):
            rows = detected[in_detected]
            means[rows], covars[rows] = block.exact().conditioned(in_block)
        return means, covars
