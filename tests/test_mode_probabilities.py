"""The chain of a switching model: its probabilities, and its steps of any length."""
import datetime
import pickle

import numpy as np
import pytest
from helpers import T0, at
from scipy.linalg import expm, fractional_matrix_power
from scipy.stats import norm
from stonesoup.mixturereducer.gaussianmixture import GaussianMixtureReducer
from stonesoup.models.measurement.linear import LinearGaussian
from stonesoup.models.transition.linear import RandomWalk
from stonesoup.types.detection import Detection
from stonesoup.types.hypothesis import SingleHypothesis
from stonesoup.types.state import GaussianState
from stonesoup.types.track import Track

import stonesoup_pfl as pfl
from stonesoup_pfl.support import markov

NOISES = np.array([0.01, 1.0, 25.0])
SWITCHES = np.array([[0.8, 0.15, 0.05], [0.2, 0.7, 0.1], [0.3, 0.1, 0.6]])
MOTION = pfl.SwitchingTransitionModel([RandomWalk(noise) for noise in NOISES], SWITCHES)
SENSOR = LinearGaussian(1, (0,), np.array([[0.25]]))
PRIOR = GaussianState([0], [[1]], T0)
VALUES = [0.1, 0.3, 6.0, 6.5]


def imm(values):
    """The textbook's interacting multiple model filter. Yields predicted and updated chances."""
    chances = np.linalg.matrix_power(SWITCHES, 200)[0]
    means, variances = np.zeros(3), np.ones(3)
    for value in values:
        predicted = chances @ SWITCHES
        mixing = chances[:, None] * SWITCHES / predicted
        mixed = means @ mixing
        variances = (mixing * (variances[:, None] + (means[:, None] - mixed)**2)).sum(0) + NOISES
        chances = predicted * norm.pdf(value, mixed, np.sqrt(variances + 0.25))
        chances /= chances.sum()
        gains = variances / (variances + 0.25)
        means, variances = mixed + gains * (value - mixed), (1 - gains) * variances
        yield predicted, chances


def filtered(values, **options):
    """The track that a predictor and an updater make of the values."""
    state = PRIOR
    track = Track()
    for second, value in enumerate(values, 1):
        state = pfl.InvertibleFlowUpdater(SENSOR, **options).update(SingleHypothesis(
            pfl.MixturePredictor(MOTION).predict(state, at(second)),
            Detection([value], at(second))))
        track.append(state)
    return track


def test_they_are_those_of_an_imm_filter():
    for number, (state, (predicted, updated)) in enumerate(zip(filtered(VALUES), imm(VALUES))):
        error = 0.02 if number else 1e-9  # after one step, the IMM is an approximation
        assert state.hypothesis.prediction.mode_probabilities == pytest.approx(
            predicted, abs=error)
        assert state.mode_probabilities == pytest.approx(updated, abs=error)


def test_they_are_read_only_and_none_without_a_switching_model():
    assert pfl.MixturePredictor(RandomWalk(1)).predict(PRIOR, at(1)).mode_probabilities is None
    state = filtered(VALUES[:1]).state
    with pytest.raises(AttributeError):
        state.mode_probabilities = [1, 0, 0]
    state.mode_probabilities[:] = 0
    assert state.mode_probabilities.sum() == pytest.approx(1)


def test_they_survive_pickling_copying_smoothing_and_a_stock_reducer():
    track = filtered(VALUES[:1])
    _, wanted = next(imm(VALUES))
    widened = pfl.MixtureState.from_state(track.state)
    widened.covar = [[9]]
    for state in (pickle.loads(pickle.dumps(track)), widened,
                  pfl.MixtureSmoother(MOTION, pfl.StateBounds([[0, 9]], (0,))).smooth(track),
                  filtered(VALUES[:1], reducer=GaussianMixtureReducer())):
        assert state.mode_probabilities == pytest.approx(wanted)


def test_bounds_weigh_each_model_by_its_mass_within_them():
    prediction = pfl.MixturePredictor(MOTION).predict(PRIOR, at(1))
    predicted, _ = next(imm(VALUES))
    wanted = predicted * norm.sf(1, 0, np.sqrt(1 + NOISES))
    cut = pfl.StateBounds([[1, np.inf]], (0,)).constrain(prediction)
    assert cut.mode_probabilities == pytest.approx(wanted / wanted.sum())


@pytest.mark.parametrize('rates', [
    [[-0.3, 0.2, 0.1], [0.5, -0.6, 0.1], [0, 2, -2]],
    [[-1, 1, 0], [0, -1, 1], [0, 0, 0]],  # which has too few eigenvectors
    [[-1, 1, 0], [0, -1, 1], [1, 0, -1]],  # whose eigenvalues are complex
    np.zeros((3, 3))])
@pytest.mark.parametrize('steps', [1e-6, 0.3, 2, 7.61])
def test_any_step_is_that_of_the_chain_in_continuous_time(rates, steps):
    rates = np.array(rates, dtype=float)
    assert markov.power(expm(rates), steps) == pytest.approx(expm(steps * rates), abs=1e-12)


def test_chains_that_have_no_rates():
    memoryless = np.tile([0.5, 0.3, 0.2], (3, 1))
    assert markov.power(memoryless, 0.01) == pytest.approx(memoryless)
    restless = np.full((3, 3), 0.45) - 0.35 * np.eye(3)
    share = ((-0.35 + 0j)**0.3).real  # of its only eigenvalue other than 1
    assert markov.power(restless, 0.3) == pytest.approx(share * np.eye(3) + (1 - share) / 3)
    assert markov.power(SWITCHES, 0.4) == pytest.approx(fractional_matrix_power(SWITCHES, 0.4))


def test_an_uneven_step_and_seeded_noise_leave_the_global_generator_alone():
    generator = np.random.mtrand._rand
    before = pickle.dumps(generator.get_state())
    motion = pfl.SwitchingTransitionModel(
        MOTION.model_list, SWITCHES, interval=datetime.timedelta(seconds=1), seed=1)
    pfl.MixturePredictor(motion).predict(PRIOR, at(0.37))
    motion.function(PRIOR, noise=True, time_interval=motion.interval)
    assert pickle.dumps(generator.get_state()) == before
