"""The messages of one sensor's update, and the beliefs that follow from them."""
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..batch.beliefs import Beliefs, take_rows
from ..batch.report import Report
from ..core import association, mixture
from ..core.jit import Array
from .candidates import AnyBlock, Candidates
from .marginals import AssociationGraph, Marginals

#: As `SPADataAssociator.messages`.
Messages = Callable[[Array, Array, Array, Array], tuple[Array, Array]]


class Evaluation(NamedTuple):
    """What a hypothesiser makes of one report: the terms of the beta messages."""

    beliefs: Beliefs
    report: Report
    #: The product of these two is each kernel's weight (K), times its chance of a miss.
    weights: Array
    miss: float
    quiet: Array | float  # (K): its audibility after a miss
    candidates: Candidates

    @classmethod
    def of(cls, beliefs: Beliefs, report: Report, candidates: Candidates) -> 'Evaluation':
        _, miss, quiet = report.chances(
            report.prob_detect(beliefs.means, beliefs.covars), beliefs.audibility)
        if isinstance(miss, float):
            return cls(beliefs, report, beliefs.weights, miss, quiet, candidates)
        return cls(beliefs, report, beliefs.weights * miss, 1.0, quiet, candidates)

    def with_candidates(self, candidates: Candidates) -> 'Evaluation':
        return Evaluation(
            self.beliefs, self.report, self.weights, self.miss, self.quiet, candidates)

    def plausible(self, log_births: Array, floor: float, limit: int,
                  uniform: float) -> list[AnyBlock]:
        """The pairs that are worth a flow: see `association.plausible_pairs`."""
        pairs = self.candidates
        return pairs.take(*association.plausible_pairs(
            self.beliefs.log_odds, self.beliefs.offsets, self.weights, self.miss, pairs.kernels,
            pairs.detections, pairs.log_priors, pairs.log_evidence, log_births, floor, limit,
            uniform))


class Association(NamedTuple):
    """An evaluation of J objects, P pairs and E edges, and what message passing makes of it."""

    evaluation: Evaluation
    log_weights: Array  # (P), with their kappa
    log_iota: Array  # (M): the chance that no existing object caused the detection
    #: This and the next five are as in `AssociationGraph`.
    objects: Array
    detections: Array
    log_ratios: Array
    log_missed: Array
    log_totals: Array
    log_odds: Array
    probabilities: Array  # (E), given that the edge's object exists

    @classmethod
    def of(cls, found: Evaluation, detections: Array, log_births: Array,
           messages: Messages) -> 'Association':
        """`detections` (P) number what the pairs compete for."""
        beliefs, pairs = found.beliefs, found.candidates
        log_weights, edges, objects, targets, log_sums, log_ratios, log_missed = (
            association.evaluate(
                beliefs.log_odds, beliefs.offsets, found.weights, found.miss, pairs.kernels,
                detections, pairs.log_priors, pairs.log_evidence, len(log_births)))
        log_kappa, log_iota = messages(objects, targets, log_ratios, log_births)
        log_totals, log_odds, probabilities = association.conclude(
            beliefs.log_odds, log_missed, objects, log_sums, log_kappa, edges, log_weights)
        return cls(found, log_weights, log_iota, objects, targets, log_ratios, log_missed,
                   log_totals, log_odds, probabilities)

    def marginals(self) -> Marginals:
        labels = self.evaluation.beliefs.labels
        graph = AssociationGraph(
            labels,
            self.log_odds,
            self.log_missed,
            self.log_totals,
            self.objects,
            self.detections,
            self.log_ratios,
        )
        return Marginals(self.evaluation.report, labels[self.objects], self.detections,
                    self.probabilities, graph)

    def posterior(self, min_probability: float, uniform: float,
                  with_parents: bool = False) -> Beliefs:
        """A kernel for each prior kernel and association. The least probable are thinned."""
        found, prior, log_odds = self.evaluation, self.evaluation.beliefs, self.log_odds
        offsets, weights, parents, origins = mixture.branch(
            prior.offsets, found.weights, found.miss, found.candidates.kernels, self.log_weights,
            self.log_totals, log_odds, 0.0 if prior.are_particles else min_probability, uniform)
        means, covars = found.candidates.posterior_kernels(prior, parents, origins)
        audibility = take_rows(prior.audibility, parents)
        if audibility.size:
            audibility[:, found.report.group] = np.where(
                origins < 0, np.take(found.quiet, parents), 1.0)
        return Beliefs(offsets, weights, means, covars, audibility, log_odds, prior.labels,
                       prior.timestamp, prior.angles,
                       parents=parents if with_parents and found.report.count else None,
                       modes=None if prior.modes is None else prior.modes[parents]).gathered()
