"""Measurement evaluation: how well each object explains each detection."""
import datetime
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from scipy.special import chdtri
from stonesoup.base import Property
from stonesoup.hypothesiser.base import Hypothesiser
from stonesoup.predictor.base import Predictor
from stonesoup.types.detection import MissedDetection
from stonesoup.types.hypothesis import SingleProbabilityHypothesis
from stonesoup.types.multihypothesis import MultipleHypothesis
from stonesoup.types.numeric import Probability
from stonesoup.types.state import State

from . import _checks, _random
from .beliefs import Beliefs
from .core import association, expansion
from .core.jit import Array
from .evaluation import Evaluation, Expansion, Pairs, Posterior, expand, gate
from .scan import Look, reports_by_model
from .sensor import check_detection_figures
from .splitting import split
from .types import BernoulliMixtureState, MixtureState
from .updater import InvertibleFlowUpdater

SPLIT_ROUNDS = 4
SPLIT_PROBABILITY = 0.01  # kernels of objects that hardly exist are not worth splitting


@lru_cache
def gate_threshold(prob_gate: float, ndim_meas: int) -> float:
    return float(chdtri(ndim_meas, 1 - prob_gate))


class Newborn(NamedTuple):
    """The objects that are in their first scan, and the updater that is to serve them."""

    first_label: int
    updater: InvertibleFlowUpdater


def _condition(beliefs: Beliefs, pairs: Pairs, updater: InvertibleFlowUpdater,
               newborn: Newborn | None) -> Posterior:
    if newborn is None:
        return updater.evaluate(pairs)
    first = pairs.kernels.searchsorted(
        beliefs.offsets[beliefs.labels.searchsorted(newborn.first_label)])
    parts = (updater.evaluate(pairs.take(slice(first))),
             newborn.updater.evaluate(pairs.take(slice(first, None))))
    return Posterior._make(np.concatenate(field, axis=-1) for field in zip(*parts))


class MixtureHypothesiser(Hypothesiser):
    r"""The paper's measurement evaluation, with a gate on each kernel.

    For an object that exists with probability :math:`r`, a miss and a detection :math:`z` weigh

    .. math:: \beta(0) = 1 - r p_d, \qquad
              \beta(z) = r \int \frac{p_d \, f(z \mid x)}{\lambda(z)} f(x) \, dx

    where :math:`\lambda` is the clutter density. The prediction in the hypothesis of a miss is
    conditioned on that miss, so its existence is lower than the others'.

    A :class:`MultisensorTracker` supplies the first four properties, from itself and its sensors.
    """

    predictor: Predictor = Property(default=None, doc='Predicts a track to the time of a scan.')
    updater: InvertibleFlowUpdater = Property(default=None, doc='Evaluates the integral.')
    clutter_spatial_density: Any = Property(default=None, doc='As in :class:`SensorProfile`.')
    prob_detect: Any = Property(default=0.9, doc='As in :class:`SensorProfile`.')
    prob_gate: float = Property(
        default=0.99999, doc="Share of a kernel's own detections that its gate lets through.")
    min_probability: float = Property(
        default=1e-5, doc='In a tracker, (kernel, detection) pairs that a rough association finds '
                          'less probable than this are thinned before they flow.')
    max_pairs: int = Property(
        default=200, doc="In a tracker, an object's pairs are resampled down to this many before "
                         'they flow. ``None`` keeps all.')
    max_nonlinearity: float = Property(
        default=0.1,
        doc='In a tracker, a kernel is split if the nonlinear part of its predicted measurement '
            'exceeds the noise and this share of the whole spread. ``None`` splits none.')
    normalise: bool = Property(default=True, doc='Scale the weights so that they sum to one.')

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        _checks.kind('updater', self.updater, (InvertibleFlowUpdater, type(None)),
                     'an InvertibleFlowUpdater, or PDAHypothesiser with this updater')
        check_detection_figures(self.prob_detect, self.clutter_spatial_density)
        _checks.positive_probability('prob_gate', self.prob_gate)
        _checks.probability('min_probability', self.min_probability)
        if self.max_pairs is not None:
            _checks.whole('max_pairs', self.max_pairs)
        if self.max_nonlinearity is not None:
            _checks.positive('max_nonlinearity', self.max_nonlinearity)

    def hypothesise(self, track: Any, detections: Any, timestamp: datetime.datetime,
                    **kwargs: Any) -> Any:
        """A ``MultipleHypothesis``: the miss, and then each detection that is in a gate.

        The tracker passes all its beliefs and one sensor's look, and gets their evaluation.
        """
        if isinstance(track, Beliefs):
            return self._evaluate(track, detections, self.updater or kwargs['updater'],
                                  kwargs['log_births'], kwargs.get('newborn'))
        if self.predictor is None or self.updater is None:
            raise ValueError('outside a MultisensorTracker, MixtureHypothesiser needs a '
                             'predictor and an updater')
        prediction = self.predictor.predict(
            getattr(track, 'state', track), timestamp=timestamp, **kwargs)
        prior = Beliefs.from_state(prediction)
        hypotheses = [self._miss(prediction, prior, timestamp)]
        baseline = hypotheses[0].probability
        for report in reports_by_model(detections, timestamp, self.updater.measurement_model):
            look = Look(report, self.prob_detect, self.clutter_spatial_density)
            evaluation = self._evaluate(prior, look, self.updater, None)
            hypotheses += [
                SingleProbabilityHypothesis(prediction, report.members()[index],
                                            baseline * Probability(ratio, log_value=True))
                for index, ratio in sorted(zip(evaluation.detections, evaluation.log_ratios))]
        return MultipleHypothesis(hypotheses, normalise=self.normalise)

    def _miss(self, prediction: Any, prior: Beliefs, timestamp: datetime.datetime) -> Any:
        missed = prior.weights * Look(None, self.prob_detect).chances(
            prior.means, prior.audibility)[1]
        existence = prior.existence[0]
        weight = 1 - existence + existence * missed.sum()
        if isinstance(prediction, MixtureState):
            state = prior._replace(weights=missed / missed.sum()).state(0)
            changes = {'weights': state.weights}
            if isinstance(prediction, BernoulliMixtureState):
                changes['existence_probability'] = existence * missed.sum() / weight
            prediction = State.from_state(prediction, state.means, state.covars, **changes)
        return SingleProbabilityHypothesis(
            prediction, MissedDetection(timestamp=timestamp), Probability(weight))

    def _evaluate(self, beliefs: Beliefs, look: Look, updater: InvertibleFlowUpdater,
                  log_births: Array | None, newborn: Newborn | None = None) -> Evaluation:
        """`log_births` is None for one object on its own, which is neither split nor screened."""
        pairs = posterior = None
        kernels = detections = np.empty(0, np.int64)
        log_weights = np.empty(0)
        if look.count and beliefs.count:
            expanded = expand(look.model, beliefs.means, beliefs.covars)
            if log_births is not None and self.max_nonlinearity is not None:
                beliefs, expanded = self._split(beliefs, look, expanded)
            pairs, log_evidence = gate(look.model, expanded, look.values, gate_threshold(
                float(self.prob_gate), len(look.values)))
        detect, miss, quiet = look.chances(beliefs.means, beliefs.audibility)
        missed = beliefs.weights * miss
        if pairs is not None:
            log_priors = association.pair_priors(
                beliefs.weights * detect, look.log_clutter, pairs.kernels, pairs.detections)
            if not beliefs.are_particles:
                pairs, log_priors = self._screen(
                    beliefs, missed, pairs, log_priors, log_evidence, log_births)
                posterior = _condition(beliefs, pairs, updater, newborn)
                log_evidence = posterior.log_evidence
            kernels, detections = pairs.kernels, pairs.detections
            log_weights = log_priors + log_evidence
        objects, targets, sums, edges = association.gather_edges(
            beliefs.offsets, kernels, detections, log_weights, look.count)
        return Evaluation(
            beliefs, look, missed, quiet, pairs, posterior, log_weights, edges, objects, targets,
            sums, *association.edge_ratios(beliefs.log_odds, beliefs.offsets, missed, objects,
                                           sums))

    def _screen(self, beliefs: Beliefs, missed: Array, pairs: Pairs, log_priors: Array,
                log_evidence: Array, log_births: Array | None) -> tuple[Pairs, Array]:
        if log_births is None:
            return pairs, log_priors
        kept, log_priors = association.plausible_pairs(
            beliefs.log_odds, beliefs.offsets, missed, pairs.kernels, pairs.detections, log_priors,
            log_evidence, log_births, float(self.min_probability),
            int(self.max_pairs or len(log_priors)), _random.uniform(0, pairs.values))
        return pairs.take(kept), log_priors

    def _split(self, beliefs: Beliefs, look: Look,
               expanded: Expansion) -> tuple[Beliefs, Expansion]:
        for _ in range(SPLIT_ROUNDS):
            chosen = expansion.too_nonlinear(
                beliefs.log_odds, beliefs.offsets, beliefs.weights, expanded.nonlinear_variances,
                expanded.nonlinear_shares, self.max_nonlinearity**2, SPLIT_PROBABILITY)
            if not len(chosen):
                break
            beliefs = split(beliefs, look.model, expanded, chosen)
            expanded = expand(look.model, beliefs.means, beliefs.covars)
        return beliefs, expanded
