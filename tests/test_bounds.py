"""Bounds are one fact about an object, however many scans apply them."""
import numpy as np
import pytest
from helpers import T0, at, run
from scipy.stats import norm, truncnorm
from stonesoup.models.measurement.linear import LinearGaussian
from stonesoup.models.transition.linear import RandomWalk
from stonesoup.types.detection import Detection
from stonesoup.types.state import GaussianState
from stonesoup.types.track import Track

import stonesoup_pfl as pfl


def bounded(prior, limits, scans, diffusion=1e-9, noise=1.0):
    sensor = pfl.SensorProfile(LinearGaussian(1, (0,), [[noise]]), 1.0, 1e-9,
                               reports_every_scan=False)
    tracker = pfl.MultisensorTracker([sensor], pfl.MixturePredictor(RandomWalk(diffusion)),
                                     bounds=pfl.StateBounds([limits], (0,)),
                                     prior_tracks=[Track([prior])])
    (track,) = run(tracker, [(at(scan), found) for scan, found in enumerate(scans)])
    return track


def assert_cut(state, mean, std, limits, within):
    exact = truncnorm(*(np.array(limits) - mean) / std, mean, std)
    assert state.mean.item() == pytest.approx(exact.mean(), abs=within * exact.std())
    assert state.covar.item()**0.5 == pytest.approx(exact.std(), rel=within)


@pytest.mark.parametrize('mean, limits, within', [
    (-100, [-1300, 0], 1e-6), (300, [-np.inf, 0], 1e-6), (0, [-50, 80], 1e-6),
    (1500, [-1300, 0], 0.06), (-2000, [0, np.inf], 0.07)])
def test_a_still_object_is_cut_once(mean, limits, within):
    track = bounded(GaussianState([mean], [[400**2]], T0), limits, [set()] * 60)
    assert_cut(track.state, mean, 400, limits, within)


def test_weak_detections_add_only_their_own_information():
    values = np.random.default_rng(0).normal(-2, 30, 50)
    track = bounded(GaussianState([0], [[100]], T0), [-np.inf, 0],
                    [{Detection([z], at(scan))} for scan, z in enumerate(values)], noise=900)
    variance = 1 / (1 / 100 + len(values) / 900)
    assert_cut(track.state, variance * values.sum() / 900, variance**0.5, [-np.inf, 0], 0.01)


def test_a_wandering_object_comes_to_fill_the_bounds():
    track = bounded(GaussianState([10], [[1]], T0), [0, 100], [set()] * 100, diffusion=1000)
    assert [track.mean.item(), track.covar.item()] == pytest.approx([50, 100**2 / 12], rel=0.02)


def test_modes_keep_their_share_of_what_is_inside():
    prior = pfl.MixtureState([[-50, 1, 9]], np.full((1, 1, 3), 9.0), timestamp=T0)
    track = bounded(prior, [-np.inf, 0], [set()] * 30)
    inside = norm.cdf(0, [-50, 1, 9], 3)
    assert track.state.weights == pytest.approx(inside / inside.sum(), rel=1e-4)


def test_smoothing_neither_cuts_again_nor_leaves_a_mean_on_the_limit():
    motion, bounds = RandomWalk(1e-9), pfl.StateBounds([[-1300, 0]], (0,))
    smoother = pfl.MixtureSmoother(motion, bounds)
    for state in smoother.smooth(
            bounded(GaussianState([-100], [[400**2]], T0), [-1300, 0], [set()] * 10))[1:]:
        assert_cut(state, -100, 400, [-1300, 0], 1e-6)
    for state in smoother.smooth(Track([GaussianState([50], [[100**2]], at(t)) for t in (0, 1)])):
        assert_cut(state, 50, 100, [-1300, 0], 1e-6)
