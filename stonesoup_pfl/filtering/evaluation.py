"""The messages of one report, and the beliefs that follow from them.

Take an object that exists with probability r, and has kernels of the weights w_k. With the weights
of the pairs from `candidates`, the paper's measurement evaluation is

    missed  = sum over k of w_k (1 - p_d)
    beta(0) = 1 - r + r * missed
    beta(m) = r * sum over k of the weight of the pair (k, m)

An *edge* joins an object and a detection m that have any pair. Message passing turns the edges'
ratios beta(m) / beta(0) into a kappa(m) for each edge, and an iota for each detection. Then

    total = missed + sum over m of kappa(m) beta(m) / r

multiplies the object's odds of existing. Its terms, divided by it, are the association
probabilities given that the object exists. The posterior has a kernel for each prior kernel's
miss and for each pair, with that one's share of the total as its weight.
"""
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
    #: The product of these two is w_k (1 - p_d). A uniform p_d goes in the scale, which is quick.
    miss_weights: Array  # (K)
    miss_scale: float
    audibility_if_missed: Array | float  # (K), to the report's group of sensors
    candidates: Candidates

    @classmethod
    def of(cls, beliefs: Beliefs, report: Report, candidates: Candidates) -> 'Evaluation':
        _, miss, audibility = report.chances(
            report.prob_detect(beliefs.means, beliefs.covars), beliefs.audibility)
        if isinstance(miss, float):
            return cls(beliefs, report, beliefs.weights, miss, audibility, candidates)
        return cls(beliefs, report, beliefs.weights * miss, 1.0, audibility, candidates)

    def with_candidates(self, candidates: Candidates) -> 'Evaluation':
        return Evaluation(self.beliefs, self.report, self.miss_weights, self.miss_scale,
                          self.audibility_if_missed, candidates)

    def thin_pairs(self, log_births: Array, min_probability: float, max_pairs: int,
                   uniform: float) -> list[AnyBlock]:
        """The pairs that are worth a flow: see `association.plausible_pairs`."""
        pairs = self.candidates
        chosen, log_priors = association.plausible_pairs(
            self.beliefs.log_odds, self.beliefs.offsets, self.miss_weights, self.miss_scale,
            pairs.kernels, pairs.detections, pairs.log_priors, pairs.log_evidence, log_births,
            min_probability, max_pairs, uniform)
        return pairs.take(chosen, log_priors)


class Association(NamedTuple):
    """An evaluation of J objects, P pairs and E edges, and what message passing makes of it."""

    evaluation: Evaluation
    log_weights: Array  # (P): of the pairs, each times its edge's kappa
    log_iota: Array  # (M): the chance that no existing object caused the detection
    graph: AssociationGraph
    probabilities: Array  # (E), given that the edge's object exists

    @property
    def log_odds(self) -> Array:
        """Each object's log odds of existing, after the report."""
        return self.graph.log_odds

    @classmethod
    def of(cls, evaluation: Evaluation, log_births: Array, messages: Messages) -> 'Association':
        """Pass the messages. `log_births` (M) is log(xi - 1) of each detection."""
        beliefs, pairs = evaluation.beliefs, evaluation.candidates
        log_weights, pair_edges, objects, detections, edge_log_weights, log_ratios, log_missed = (
            association.evaluate(
                beliefs.log_odds, beliefs.offsets, evaluation.miss_weights, evaluation.miss_scale,
                pairs.kernels, pairs.detections, pairs.log_priors, pairs.log_evidence,
                len(log_births)))
        log_kappa, log_iota = messages(objects, detections, log_ratios, log_births)
        log_totals, log_odds, probabilities = association.conclude(
            beliefs.log_odds, log_missed, objects, edge_log_weights, log_kappa, pair_edges,
            log_weights)
        graph = AssociationGraph(
            beliefs.labels, log_odds, log_missed, log_totals, objects, detections, log_ratios)
        return cls(evaluation, log_weights, log_iota, graph, probabilities)

    def marginals(self) -> Marginals:
        graph = self.graph
        return Marginals(self.evaluation.report, graph.labels[graph.objects], graph.detections,
                         self.probabilities, graph)

    def posterior(self, min_probability: float, uniform: float,
                  with_parents: bool = False) -> Beliefs:
        """The updated beliefs. Kernels less probable than `min_probability` are thinned.

        `with_parents` notes the prior kernel of each new one, for a reducer that pools them.
        """
        evaluation, graph = self.evaluation, self.graph
        prior, report = evaluation.beliefs, evaluation.report
        if prior.are_particles:
            min_probability = 0.0
        # Each new kernel has a prior kernel as its parent, and a pair as its origin, or -1.
        offsets, weights, parents, origins = mixture.branch(
            prior.offsets, evaluation.miss_weights, evaluation.miss_scale,
            evaluation.candidates.kernels, self.log_weights, graph.log_totals, graph.log_odds,
            min_probability, uniform)
        means, covars = evaluation.candidates.posterior_kernels(prior, parents, origins)
        audibility = take_rows(prior.audibility, parents)
        if audibility.size:
            audibility[:, report.group] = np.where(
                origins < 0, np.take(evaluation.audibility_if_missed, parents), 1.0)
        posterior = Beliefs(offsets, weights, means, covars, audibility, graph.log_odds,
                            prior.labels, prior.timestamp, prior.angles,
                            parents=parents if with_parents and report.count else None,
                            modes=None if prior.modes is None else prior.modes[parents])
        return posterior.gathered()
