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


def track_within(prior, limits, scans, diffusion=1e-9, noise=1.0):
    """The track of one object on a line. `scans` has a set of detections for each second."""
    sensor = pfl.SensorProfile(LinearGaussian(1, (0,), [[noise]]), 1.0, 1e-9,
                               reports_every_scan=False)
    tracker = pfl.MultisensorTracker([sensor], pfl.MixturePredictor(RandomWalk(diffusion)),
                                     bounds=pfl.StateBounds([limits], (0,)),
                                     prior_tracks=[Track([prior])])
    (track,) = run(tracker, [(at(scan), detections) for scan, detections in enumerate(scans)])
    return track


def assert_cut(state, mean, std, limits, within):
    """It has the moments of this normal, cut once at the limits, to a relative tolerance."""
    low, high = (np.array(limits) - mean) / std
    exact = truncnorm(low, high, mean, std)
    assert state.mean.item() == pytest.approx(exact.mean(), abs=within * exact.std())
    assert state.covar.item()**0.5 == pytest.approx(exact.std(), rel=within)


@pytest.mark.parametrize('mean, limits, within', [
    (-100, [-1300, 0], 1e-6), (300, [-np.inf, 0], 1e-6), (0, [-50, 80], 1e-6),
    (1500, [-1300, 0], 0.06), (-2000, [0, np.inf], 0.07)])
def test_a_still_object_is_cut_once(mean, limits, within):
    track = track_within(GaussianState([mean], [[400**2]], T0), limits, [set()] * 60)
    assert_cut(track.state, mean, 400, limits, within)


def test_weak_detections_add_only_their_own_information():
    values = np.random.default_rng(0).normal(-2, 30, 50)
    scans = [{Detection([z], at(scan))} for scan, z in enumerate(values)]
    track = track_within(GaussianState([0], [[100]], T0), [-np.inf, 0], scans, noise=900)
    variance = 1 / (1 / 100 + len(values) / 900)
    assert_cut(track.state, variance * values.sum() / 900, variance**0.5, [-np.inf, 0], 0.01)


def test_a_wandering_object_comes_to_fill_the_bounds():
    track = track_within(GaussianState([10], [[1]], T0), [0, 100], [set()] * 100, diffusion=1000)
    assert [track.mean.item(), track.covar.item()] == pytest.approx([50, 100**2 / 12], rel=0.02)


def test_modes_keep_their_share_of_what_is_inside():
    prior = pfl.MixtureState([[-50, 1, 9]], np.full((1, 1, 3), 9.0), timestamp=T0)
    track = track_within(prior, [-np.inf, 0], [set()] * 30)
    inside = norm.cdf(0, [-50, 1, 9], 3)
    assert track.state.weights == pytest.approx(inside / inside.sum(), rel=1e-4)


def test_smoothing_neither_cuts_again_nor_leaves_a_mean_on_the_limit():
    limits = [-1300, 0]
    smoother = pfl.MixtureSmoother(RandomWalk(1e-9), pfl.StateBounds([limits], (0,)))
    already_cut = track_within(GaussianState([-100], [[400**2]], T0), limits, [set()] * 10)
    for state in smoother.smooth(already_cut)[1:]:
        assert_cut(state, -100, 400, limits, 1e-6)
    outside = Track([GaussianState([50], [[100**2]], at(second)) for second in (0, 1)])
    for state in smoother.smooth(outside):
        assert_cut(state, 50, 100, limits, 1e-6)
