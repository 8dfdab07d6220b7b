"""Update one object under Stone Soup's own hypotheses, outside a tracker.

Each hypothesis has an *outcome*: the belief that follows if it is true. These functions mix the
outcomes by their probabilities, and make a Stone Soup state of the result.
"""
from collections.abc import Sequence

import numpy as np
from scipy.special import expit, logsumexp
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


def probabilities_of(hypotheses: Sequence[SingleHypothesis]) -> Array:
    """The probabilities of the hypotheses, scaled to sum to 1. A single one need not have any."""
    if len(hypotheses) == 1:
        return np.ones(1)
    if not hypotheses or not all(hasattr(hypothesis, 'probability') for hypothesis in hypotheses):
        raise TypeError('several hypotheses need a probability each: make them with '
                        'MixtureHypothesiser or PDAHypothesiser')
    logs = np.array([log_probability(hypothesis) for hypothesis in hypotheses])
    if not np.isfinite(logs.max()):
        raise ValueError('the probabilities of the hypotheses must be finite and not all zero')
    return np.exp(logs - logsumexp(logs))


def log_probability(hypothesis: SingleHypothesis) -> float:
    """The log of its probability. A Stone Soup `Probability` never leaves the log domain."""
    value = hypothesis.probability
    if hasattr(value, 'log_value'):
        return float(value.log_value)
    return float(np.log(value)) if value > 0 else -np.inf


def mix(outcomes: Sequence[Beliefs], probabilities: Array) -> Beliefs:
    """One object's belief, from the outcomes of hypotheses that have these probabilities."""
    joined = Beliefs.join(outcomes)
    if len(outcomes) == 1:
        return joined
    prob_present = probabilities * joined.existence  # for each hypothesis
    prob_absent = probabilities @ expit(-joined.log_odds)
    with np.errstate(divide='ignore'):
        log_odds = np.log([prob_present.sum()]) - np.log(prob_absent)
    shares = prob_present if prob_present.any() else probabilities
    weights = joined.weights * shares.repeat(joined.sizes)
    kernels = weights.nonzero()[0]
    mixed = joined.with_kernels(
        np.array([0, len(kernels)]), kernels, weights[kernels] / weights.sum())
    return mixed._replace(log_odds=log_odds, labels=joined.labels[:1]).gathered()


def reduce_with_stock(posterior: Beliefs, reducer: GaussianMixtureReducer) -> Beliefs:
    """Reduce one object's kernels with a reducer of Stone Soup's own."""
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
    """The posterior as an update of the same kind as the prediction, or else as a Gaussian one."""
    state = posterior.state(0, BernoulliMixtureState)
    common = {'hypothesis': hypothesis, 'timestamp': posterior.timestamp}
    if has_particles(prediction):
        if posterior.are_particles and len(posterior.weights) == len(prediction):
            points = state.means
            with np.errstate(divide='ignore'):
                log_weight = np.log(posterior.weights)
        else:
            particles = state.to_particle_state(
                len(prediction), seeding.generator(seed, posterior.means))
            points, log_weight = particles.state_vector, particles.log_weight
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
    properties = state_kinds.properties_for(prediction, state.mean, state.covar)
    if properties:
        return Update.from_state(prediction, **properties, **common)
    return GaussianStateUpdate(state.mean, state.covar, **common)
