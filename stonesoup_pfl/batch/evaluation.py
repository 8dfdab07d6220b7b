"""The messages of one sensor's update, and the beliefs that follow from them."""
from typing import NamedTuple

import numpy as np

from ..core import association, mixture
from ..core.jit import Array
from .beliefs import Beliefs, take_rows
from .candidates import Candidates
from .hits import Claims, Hits
from .report import Chances, Report


class Evaluation(NamedTuple):
    """What a hypothesiser makes of one report: the beta messages, and what an update needs."""

    beliefs: Beliefs
    report: Report
    missed: Array  # (K): each kernel's weight, times its chance of a miss
    quiet: Array | float  # (K): its audibility after a miss
    candidates: Candidates
    pair_log_weights: Array  # (P)
    pair_edges: Array  # (P)
    objects: Array  # (E)
    detections: Array  # (E)
    log_weights: Array  # (E), given existence
    log_ratios: Array  # (E): log(beta(m) / beta(0))
    log_missed: Array  # (J), given existence

    @classmethod
    def of(cls, beliefs: Beliefs, report: Report, chances: Chances,
           candidates: Candidates) -> 'Evaluation':
        """Sum the pairs of each object and detection."""
        missed = beliefs.weights * chances.miss
        return cls(beliefs, report, missed, chances.quiet, candidates, *association.evaluate(
            beliefs.log_odds, beliefs.offsets, missed, candidates.kernels, candidates.detections,
            candidates.log_priors, candidates.log_evidence, report.count))


class Association(NamedTuple):
    """An evaluation, and what the other objects have to say about it."""

    evaluation: Evaluation
    log_kappa: Array  # (E)
    log_iota: Array  # (M): the chance that no existing object caused the detection
    log_totals: Array  # (J): the evidence for existence
    log_odds: Array  # (J) of existence, after the report
    #: This and the next two are as in `Hits`.
    takers: Array
    taken: Array
    probabilities: Array

    @classmethod
    def of(cls, found: Evaluation, log_kappa: Array, log_iota: Array) -> 'Association':
        return cls(found, log_kappa, log_iota, *association.conclude(
            found.beliefs.log_odds, found.beliefs.labels, found.log_missed, found.objects,
            found.detections, found.log_weights, log_kappa))

    def hits(self) -> Hits:
        found = self.evaluation
        return Hits(found.report, self.takers, self.taken, self.probabilities, Claims(
            found.beliefs.labels, self.log_odds, found.log_missed, self.log_totals, found.objects,
            found.detections, found.log_ratios))

    def posterior(self, min_probability: float, uniform: float,
                  with_parents: bool = False) -> Beliefs:
        """A kernel for each prior kernel and association. The least probable are thinned."""
        found, prior, log_odds = self.evaluation, self.evaluation.beliefs, self.log_odds
        offsets, weights, parents, origins = mixture.branch(
            prior.offsets, found.missed, found.candidates.kernels, found.pair_edges,
            found.pair_log_weights, self.log_kappa, self.log_totals, log_odds,
            0.0 if prior.are_particles else min_probability, uniform)
        means, covars = found.candidates.posterior_kernels(prior, parents, origins)
        audibility = take_rows(prior.audibility, parents)
        if audibility.size:
            audibility[:, found.report.group] = np.where(
                origins < 0, np.take(found.quiet, parents), 1.0)
        return Beliefs(offsets, weights, means, covars, audibility, log_odds, prior.labels,
                       prior.timestamp, prior.angles,
                       parents=parents if with_parents and found.report.count else None).gathered()
