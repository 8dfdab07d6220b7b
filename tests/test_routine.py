"""The one compiled loop over a scan's reports, against the components that it stands in for."""
import numpy as np
import pytest
from helpers import at, square_sensors, square_tracker
from stonesoup.models.measurement import nonlinear
from stonesoup.models.measurement.linear import LinearGaussian
from stonesoup.types.detection import Detection
from stonesoup.types.state import State

import stonesoup_pfl as pfl
from stonesoup_pfl.filtering import routine

CORNERS = [[-20, -20], [120, -20], [120, 120], [-20, 120]]
MODELS = {
    'delays': [sensor.measurement_model for sensor in square_sensors()],
    'radars': [nonlinear.CartesianToBearingRange(4, (0, 2), np.diag([1e-4, 0.25]),
                                                 translation_offset=np.c_[corner])
               for corner in CORNERS],
    'positions': [LinearGaussian(4, (0, 2), scale * np.eye(2)) for scale in (0.2, 0.3, 0.4, 0.5)]}


class SameReducer(pfl.KernelReducer):
    """Being a user's own, it sends every report through the components."""


def scans_of(models, seed):
    """Two objects cross, and a third comes and goes."""
    generator = np.random.default_rng(seed)
    for second in range(25):
        places = [[30 + second, 40], [54 - second, 41]]
        if 5 < second < 15:
            places.append([70, 80])
        detections = []
        for number, model in enumerate(models):
            for x, y in [*places, generator.uniform(0, 100, 2)]:
                noise = np.linalg.cholesky(model.covar()) @ generator.normal(size=model.ndim_meas)
                if generator.random() < 0.9:
                    detections.append(Detection(
                        model.function(State([x, 0, y, 0])) + noise[:, None], at(second), model,
                        {'sensor': str(number)}))
        yield at(second), detections


def tracker_of(models):
    clutter = [1e-3 / np.sqrt(np.linalg.det(model.covar())) for model in models]
    return square_tracker([pfl.SensorProfile(model, 0.9, density, str(number))
                           for number, (model, density) in enumerate(zip(models, clutter))])


@pytest.fixture
def looped(monkeypatch):
    """A list that gets the marginals of each report that goes through the loop."""
    all_marginals = []
    update = routine.update

    def recording(*arguments):
        beliefs, marginals = update(*arguments)
        all_marginals.extend(marginals)
        return beliefs, marginals

    monkeypatch.setattr(routine, 'update', recording)
    return all_marginals


@pytest.mark.parametrize('seed', range(2))
@pytest.mark.parametrize('kind', MODELS)
def test_the_loop_gives_what_the_components_do(kind, seed, looped):
    quick, plain = tracker_of(MODELS[kind]), tracker_of(MODELS[kind])
    plain.reducer = SameReducer()
    for time, detections in scans_of(MODELS[kind], seed):
        quick.update_tracker(time, detections)
        count = len(looped)
        plain.update_tracker(time, detections)
        assert len(looped) == count
        for track, expected in zip(quick.potential_objects, plain.potential_objects, strict=True):
            assert track.id == expected.id
            for name in ('weights', 'means', 'covars', 'existence_probability'):
                np.testing.assert_allclose(
                    getattr(track, name), getattr(expected, name), rtol=1e-9, atol=1e-12)
        for report, expected in zip(quick.associations, plain.associations, strict=True):
            assert report.clutter == pytest.approx(expected.clutter)
    assert len(looped) > 30


@pytest.mark.parametrize('component, method', [
    (lambda tracker: tracker.data_associator, 'associate'),
    (lambda tracker: tracker.data_associator, 'messages'),
    (lambda tracker: tracker.data_associator.hypothesiser, 'hypothesise'),
    (lambda tracker: tracker.updater, 'evaluate'),
    (lambda tracker: tracker.updater, 'update'),
    (lambda tracker: tracker.updater.proposal, 'plan'),
    (lambda tracker: tracker.updater.proposal, 'worth_sampling'),
    (lambda tracker: tracker.deleter, 'prune'),
    (lambda tracker: tracker.reducer, 'reduce')])
def test_a_method_that_is_replaced_on_one_component_sees_every_report(component, method, looped):
    tracker = tracker_of(MODELS['positions'])
    original = getattr(component(tracker), method)
    calls = []

    def counted(*args, **kwargs):
        calls.append(method)
        return original(*args, **kwargs)

    setattr(component(tracker), method, counted)
    for time, detections in scans_of(MODELS['positions'], 0):
        tracker.update_tracker(time, detections)
    assert len(calls) >= 4 * 24 and not looped
