"""A change in the units of the axes changes nothing else."""
import numpy as np
import pytest
from helpers import at
from scipy.stats import multivariate_normal
from stonesoup.models.transition.linear import LinearGaussianTimeInvariantTransitionModel
from stonesoup.types.state import GaussianState
from stonesoup.types.track import Track

import stonesoup_pfl as pfl
from stonesoup_pfl.support.covariances import pseudo_inverse

UNITS = np.array([1e7, 1.0, 1e-11])
SQUARES = np.outer(UNITS, UNITS)
COVAR = np.array([[2, 0.6, -0.5], [0.6, 1, 0.3], [-0.5, 0.3, 3]])


def test_the_density_of_a_mixture():
    generator = np.random.default_rng(0)
    means, points = generator.normal(size=(3, 2)), generator.normal(size=(3, 5))
    wanted = (0.3 * multivariate_normal.pdf(points.T, means[:, 0], COVAR)
              + 0.7 * multivariate_normal.pdf(points.T, means[:, 1], 2 * COVAR))
    state = pfl.MixtureState(UNITS[:, None] * means,
                             np.dstack((SQUARES * COVAR, 2 * SQUARES * COVAR)), [0.3, 0.7])
    assert state.pdf(UNITS[:, None] * points) * UNITS.prod() == pytest.approx(wanted)
    with pytest.raises(ValueError, match='singular covariance has no density'):
        pfl.MixtureState([0, 0], np.diag([1, 0])).logpdf([0, 0])


def test_an_inverse_keeps_small_axes_and_drops_only_certain_ones():
    singular = COVAR * np.outer([1, 0, 1], [1, 0, 1])  # the middle axis is certain
    inverse, partial = pseudo_inverse(np.array([COVAR, singular]) * SQUARES) * SQUARES
    assert inverse == pytest.approx(np.linalg.inv(COVAR))
    assert partial[::2, ::2] == pytest.approx(np.linalg.inv(COVAR[::2, ::2]))


def test_smoothing_within_bounds():
    results = []
    for units in (np.ones(3), UNITS):
        squares = np.outer(units, units)
        motion = LinearGaussianTimeInvariantTransitionModel(
            transition_matrix=np.triu(np.ones((3, 3))) * units[:, None] / units,
            covariance_matrix=squares * np.eye(3))
        track = Track([GaussianState(units * [second, 1, -second], squares * COVAR, at(second))
                       for second in range(3)])
        bounds = pfl.StateBounds([[0, 9 * units[2]]], (2,))
        first = pfl.MixtureSmoother(motion, bounds).smooth(track)[0]
        results.append(np.vstack((first.mean.T / units, first.covar / squares)))
    assert results[1] == pytest.approx(results[0])
