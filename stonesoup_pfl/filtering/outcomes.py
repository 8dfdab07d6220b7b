"""One object's update under stock hypotheses, from their outcomes to a Stone Soup state."""
from collections.abc import Sequence

import numpy as np
from scipy.special import logsumexp
from stonesoup.mixturereducer.gaussianmixture import GaussianMixtureReducer
from stonesoup.types.hypothesis import Hypothesis, SingleHypothesis
from stonesoup.types.mixture import GaussianMixture
from stonesoup.types.multihypothesis import MultipleHypothesis
from stonesoup.types.state import State
from stonesoup.types.update import GaussianMixtureUpdate, GaussianStateUpdate, Update

from ..batch import state_kinds
from ..batch.beliefs import Beliefs
from ..core.jit import Array
from ..support import seeding
from ..types import BernoulliMixtureState, MixtureState, has_particles


def chances(singles: Sequence[SingleHypothesis]) -> Array:
    if len(singles) == 1:
        return np.ones(1)
    if not singles or not all(hasattr(single, 'probability') for single in singles):
        raise TypeError('several hypotheses need a probability each: make them with '
                        'MixtureHypothesiser or PDAHypothesiser')
    logs = np.array([log_probability(single) for single in singles])
    if not np.isfinite(logs.max()):
        raise ValueError('the probabilities of the hypotheses must be finite and not all zero')
    return np.exp(logs - logsumexp(logs))


def log_probability(hypothesis: SingleHypothesis) -> float:
    """Without leaving the log domain, if the probability is a Stone Soup `Probability`."""
    value = hypothesis.probability
    if hasattr(value, 'log_value'):
        return float(value.log_value)
    return float(np.log(value)) if value > 0 else -np.inf


def mix(outcomes: Sequence[Beliefs], chances: Array) -> Beliefs:
    """One object's belief, from its beliefs under hypotheses of the given probabilities."""
    joined = Beliefs.join(outcomes)
    if len(outcomes) == 1:
        return joined
    present = chances * joined.existence
    absent = chances @ joined._replace(log_odds=-joined.log_odds).existence
    weights = joined.weights * (present if present.any() else chances).repeat(joined.sizes)
    kept = weights.nonzero()[0]
    with np.errstate(divide='ignore'):
        log_odds = np.log([present.sum()]) - np.log(absent)
    mixed = joined.with_kernels(np.array([0, len(kept)]), kept, weights[kept] / weights.sum())
    return mixed._replace(log_odds=log_odds, labels=joined.labels[:1]).gathered()


def reduced_by_stock(posterior: Beliefs, reducer: GaussianMixtureReducer) -> Beliefs:
    state = posterior.state(0, MixtureState)
    components = reducer.reduce(state.to_gaussian_mixture().components)
    if not components:
        raise ValueError(f"the reducer's prune_threshold of {reducer.prune_threshold} has left no "
                         'kernel: lower it')
    reduced = MixtureState.from_gaussian_mixture(GaussianMixture(list(components)))
    return Beliefs.from_state(state._pass_pooled_modes(reduced))._replace(
        log_odds=posterior.log_odds, timestamp=posterior.timestamp)


def as_update(posterior: Beliefs, prediction: State, hypothesis: Hypothesis | MultipleHypothesis,
              seed: int | None) -> Update:
    """The posterior, as an update of the prediction's family if there is one, or else Gaussian."""
    state = posterior.state(0, BernoulliMixtureState)
    common = {'hypothesis': hypothesis, 'timestamp': posterior.timestamp}
    if has_particles(prediction):
        if posterior.are_particles and len(posterior.weights) == len(prediction):
            with np.errstate(divide='ignore'):
                points, log_weight = state.means, np.log(posterior.weights)
        else:
            cloud = state.to_particle_state(
                len(prediction), seeding.generator(seed, posterior.means))
            points, log_weight = cloud.state_vector, cloud.log_weight
        return Update.from_state(prediction, type(prediction.state_vector)(points),
                                 log_weight=log_weight, parent=None, **common)
    if isinstance(prediction, GaussianMixture):
        return GaussianMixtureUpdate(
            components=state.to_gaussian_mixture().components, hypothesis=hypothesis)
    if isinstance(prediction, MixtureState):
        if isinstance(prediction, BernoulliMixtureState):
            common['existence_probability'] = state.existence_probability
        return state._pass_modes(Update.from_state(
            prediction, state.means, state.covars, weights=state.weights, **common))
    if properties := state_kinds.holding(prediction, state.mean, state.covar):
        return Update.from_state(prediction, **properties, **common)
    return GaussianStateUpdate(state.mean, state.covar, **common)
