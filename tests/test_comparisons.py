"""Studies of users' own scenarios and trackers."""
import datetime
import json
import random
import runpy
import threading
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from stonesoup.base import Property
from stonesoup.dataassociator.neighbour import NearestNeighbour
from stonesoup.deleter.time import UpdateTimeStepsDeleter
from stonesoup.feeder.multi import MultiDataFeeder
from stonesoup.feeder.time import TimeBufferedFeeder
from stonesoup.hypothesiser.distance import DistanceHypothesiser
from stonesoup.initiator.simple import MultiMeasurementInitiator
from stonesoup.measures import Mahalanobis
from stonesoup.models.clutter import ClutterModel
from stonesoup.models.measurement.linear import LinearGaussian
from stonesoup.platform import FixedPlatform
from stonesoup.predictor.kalman import KalmanPredictor
from stonesoup.sensor.radar import RadarBearingRange
from stonesoup.simulator.platform import PlatformDetectionSimulator
from stonesoup.simulator.simple import (
    DummyGroundTruthSimulator,
    MultiTargetGroundTruthSimulator,
    SimpleDetectionSimulator,
)
from stonesoup.tracker.base import Tracker
from stonesoup.tracker.simple import MultiTargetTracker
from stonesoup.types.array import StateVectors
from stonesoup.types.detection import Detection, TrueDetection
from stonesoup.types.groundtruth import GroundTruthPath, GroundTruthState
from stonesoup.types.state import GaussianState, ParticleState, State
from stonesoup.types.track import Track
from stonesoup.updater.kalman import ExtendedKalmanUpdater

import stonesoup_pfl as pfl
from stonesoup_pfl.cli.main import main
from stonesoup_pfl.study import (
    METHODS,
    Problem,
    Run,
    Scenario,
    run_study,
    summary_table,
    write_report,
)

ROOT = Path(__file__).parent.parent
START = datetime.datetime(2024, 1, 1)
TIMES = [START + datetime.timedelta(seconds=second) for second in range(4)]
MOTION = pfl.DiscreteConstantVelocity(0.1, num_axes=2)
BIRTH = GaussianState([0, 0, 0, 0], np.diag([100, 1, 100, 1])**2, START)
EXACT, NOISY = (LinearGaussian(4, (0, 2), variance * np.eye(2)) for variance in (1e-12, 1))
BOX = np.array([[-300, 300]] * 2)


def truth():
    return MultiTargetGroundTruthSimulator(MOTION, BIRTH, number_steps=6, birth_rate=0.5,
                                           death_probability=0.2, initial_number_targets=2)


def exact(seed=None, source=None):
    return SimpleDetectionSimulator(source or truth(), EXACT, BOX, 1, 0)


def cluttered(seed, rate=2):
    return SimpleDetectionSimulator(truth(), NOISY, BOX, 0.9, rate)


def line(seed, times=TIMES):
    """One object at (3, 4 + seed), in a state of (v, y, x)."""
    path = GroundTruthPath([GroundTruthState([9, 4 + seed, 3], time) for time in times])
    return [path], [(time, set()) for time in TIMES]


def echo(detector):
    """Each detection is a track."""
    for time, detections in detector:
        yield time, [State([detection.state_vector[0], 0, detection.state_vector[1], 0], time)
                     for detection in detections]


def parts(gate=4):
    """New components for a stock tracker."""
    updater = ExtendedKalmanUpdater(None)
    nearest = NearestNeighbour(
        DistanceHypothesiser(KalmanPredictor(MOTION), updater, Mahalanobis(), gate))
    deleter = UpdateTimeStepsDeleter(2)
    return {'initiator': MultiMeasurementInitiator(BIRTH, deleter, nearest, updater),
            'deleter': deleter, 'data_associator': nearest, 'updater': updater}


def stock(detector, gate=4):
    return MultiTargetTracker(detector=detector, **parts(gate))


class Fixed(Tracker):
    """Reports one track, and moves it along the last axis in each scan."""

    track: Track = Property()
    step: float = Property(default=0)
    detector: object = Property(default=None)
    scans = None

    @property
    def tracks(self):
        return {self.track}

    def __next__(self):
        self.scans = self.scans or iter(self.detector)
        time, _ = next(self.scans)
        self.track.state.timestamp = time
        self.track.state.state_vector[-1] += self.step
        return time, self.tracks


def at(*vector):
    """A factory of trackers that always report this state."""
    return lambda: Fixed(Track([State(np.array(vector, dtype=float))]))


@pytest.fixture
def study(tmp_path):
    """Runs a study of one problem, and returns the OSPA of each run and scan."""
    def run(simulate, methods, seeds=(0, 1), folder='study', position=(0, 2), cutoff=20):
        return [run.ospa for run in run_study(
            tmp_path / folder, {'own': Problem(simulate, position, cutoff)},
            methods if isinstance(methods, dict | list) else {'mine': methods}, seeds, workers=1,
            progress=False)]
    return run


def test_scores_use_the_problems_position_and_cutoff(tmp_path):
    def particles():
        points = StateVectors([[0., 0], [-1, 1], [-2, 2]])
        return Fixed(Track([ParticleState(points, weight=np.array([0.5, 0.5]))]))

    runs = run_study(tmp_path, {'own': Problem(line, (2, 1), 7)}, {
        'origin': at(0, 0, 0), 'far': at(0, 90, 0), 'flat': (at(3, 3), (0, 1)),
        'gaussian': lambda: Fixed(Track([GaussianState([0., 0, 0], np.diag([1, 4, 9]))])),
        'particles': particles, 'silent': lambda detector: ((time, []) for time, _ in detector),
    }, [0], workers=1, progress=False)
    distances = (5, 7, 1, 5, 5, 7)
    assert [run.ospa for run in runs] == [pytest.approx([distance] * 4) for distance in distances]
    assert runs[-1].gospa == [3.5] * 4 and runs[3].nees == pytest.approx(9 / 9 + 16 / 4)


@pytest.mark.parametrize('simulate', [
    exact, lambda seed: (source := truth(), exact(source=source)),
    lambda seed: TimeBufferedFeeder(exact()),  # which reads all the truth before its first scan
    lambda seed: (source := truth(), (scan for scan in exact(source=source)))])
def test_the_truths_scored_are_the_ones_that_were_detected(study, simulate):
    assert np.max(study(simulate, echo)) < 1e-4


def test_trackers_get_the_same_unlabelled_data_whatever_another_does_to_them(study):
    seen = []

    def vandal(detector):
        seen.append([])
        for time, detections in detector:
            for detection in detections:
                assert type(detection) is Detection
                assert not hasattr(detection, 'clutter') and not detection.metadata
                model = detection.measurement_model
                seen[-1].append((*detection.state_vector.ravel(), model.noise_covar[0, 0]))
                detection.state_vector += 1
                model.noise_covar *= 2
            detections.clear()
            yield time, []

    def simulate(seed):
        source = cluttered(seed)
        for time, detections in source:
            for detection in detections:
                origin = getattr(detection, 'groundtruth_path', GroundTruthPath())
                detection.metadata['of'] = origin
            paths.update(source.groundtruth.groundtruth_paths)
            yield time, detections

    def labelled(seed):
        paths.clear()
        return paths, simulate(seed)

    paths = set()
    study(labelled, {'first': vandal, 'second': vandal})
    assert seen[0] == seen[1] != seen[2] == seen[3] and len(seen[0]) > 10
    assert NOISY.noise_covar[0, 0] == 1


def test_a_model_that_the_simulator_edits_is_kept_as_it_was_in_each_scan(study):
    def simulate(seed):
        def scans():
            for variance, time in enumerate(TIMES, 1):
                model.noise_covar = np.eye(1) * variance
                yield time, {TrueDetection([0], groundtruth_path=None, timestamp=time,
                                           measurement_model=model)}
        model = LinearGaussian(3, (1,), np.eye(1))
        return line(seed)[0], scans()

    def report_noise(detector):
        for time, (detection,) in detector:
            yield time, [State([0, 4 + detection.measurement_model.covar().item(), 3], time)]

    assert study(simulate, report_noise, [0], position=(1, 2)) == [[1, 2, 3, 4]]


def test_global_generators_follow_the_seed_and_are_put_back(study):
    def jitter(detector):
        for time, _ in detector:
            yield time, [State([0, np.random.rand(), random.random()], time)]  # noqa: NPY002

    def states():
        return repr(np.random.get_state()), random.getstate()  # noqa: NPY002

    before = states()
    first = study(line, jitter, position=(1, 2))
    assert states() == before
    assert study(line, jitter, [1], 'other', position=(1, 2)) == first[1:]


def test_factories_may_share_a_prior_or_components(study):
    prior, shared = Track([State([0., 4, 3])]), parts()
    assert study(line, lambda: Fixed(prior, 1), [0], position=(1, 2)) == [[1, 2, 3, 4]]
    assert prior.state_vector[-1] == 3
    assert study(cluttered, partial(MultiTargetTracker, **shared), folder='shared') == study(
        cluttered, stock, folder='fresh')


def test_what_cannot_be_copied_runs_unless_it_changes_what_it_shares(study):
    def locked(track, detector):
        tracker = Fixed(track or Track([State([0., 4, 3])]), 1, detector)
        tracker.lock = threading.Lock()
        return tracker

    assert study(line, partial(locked, None), [0], position=(1, 2)) == [[1, 2, 3, 4]]
    with pytest.raises(ValueError, match='next run would share'):
        study(line, partial(locked, Track([State([0., 4, 3])])), folder='b', position=(1, 2))


def test_a_loop_may_share_components_that_keep_no_tracks(study):
    shared = parts()

    def with_new_initiator(detector):
        components = shared | {'initiator': parts()['initiator']}
        yield from MultiTargetTracker(detector=detector, **components)

    def with_shared_initiator(detector):
        yield from MultiTargetTracker(detector=detector, **shared)

    assert study(cluttered, with_new_initiator) == study(cluttered, stock, folder='fresh')
    with pytest.raises(ValueError, match='next run would share'):
        study(cluttered, with_shared_initiator, folder='shared')


def test_a_closure_still_sees_its_own_tracker(study):
    class Following(Fixed):
        step = property(lambda self: self.rule(), lambda self, _: None)

    def make():
        tracker = Following(Track([State([0., 4, 3])]))
        tracker.rule = lambda: tracker.track.state_vector[-1]
        return tracker

    assert study(line, make, [0], position=(1, 2), cutoff=99) == [[3, 9, 21, 45]]


def radars(clutter=None):
    return [FixedPlatform(State([east, 0, -900, 0], START), position_mapping=(0, 2), sensors=[
        RadarBearingRange((0, 2), np.diag([1e-6, 1]), ndim_state=4, clutter_model=clutter)])
        for east in (-900, 900)]


def test_a_time_that_comes_twice_is_one_scan_and_its_last_output_counts(study):
    def second_only(detector):
        for index, (time, detections) in enumerate(detector):
            yield time, [State(detection.measurement_model.inverse_function(detection), time)
                         for detection in detections if index % 2 == 1]

    def ours():
        return pfl.build_tracker(
            [pfl.SensorProfile(platform.sensors[0], 0.99, 1e-6) for platform in radars()],
            transition_model=MOTION, birth_density=BIRTH, birth_rate=0.5, prob_survival=0.8)

    scores = study(lambda seed: PlatformDetectionSimulator(truth(), radars(), False),
                   {'second': second_only, 'ours': ours})
    assert np.shape(scores) == (4, 6) and np.max(scores) < 4


def test_platforms_may_be_the_truths_and_are_never_left_out_in_silence(study):
    def simulate(seed):
        platforms = radars()
        return platforms, PlatformDetectionSimulator(DummyGroundTruthSimulator(TIMES), platforms)

    assert study(simulate, at(-900, 0, -900, 0), [0]) == [[10] * 4]
    with pytest.raises(ValueError, match='List any platforms'):
        study(lambda seed: simulate(seed)[1], echo)
    with pytest.warns(UserWarning, match='not among the truths'):
        study(lambda seed: PlatformDetectionSimulator(truth(), radars()), echo, [0], 'other')


def test_equal_models_still_name_their_sensors(study):
    models = [LinearGaussian(4, (0, 2), np.eye(2)) for _ in range(2)]
    path = GroundTruthPath([GroundTruthState([5, 0, 5, 0], time) for time in TIMES])
    scans = [(time, {Detection([5, 5], time, model) for model in models}) for time in TIMES]
    (ospa,) = study(lambda seed: ([path], scans), partial(
        pfl.build_tracker, [pfl.SensorProfile(model, 0.9, 1e-6) for model in models],
        transition_model=MOTION, birth_density=BIRTH), [0])
    assert max(ospa) < 0.1


def already_read(seed):
    source = exact()
    return source.groundtruth, list(source)


def two_passes(seed):
    source = truth()
    return source, zip_parts(exact(source=source), exact(source=source))


def zip_parts(*readers):
    return (part for scan in zip(*readers) for part in scan)


@pytest.mark.parametrize('simulate, message', [
    (already_read, 'of other objects than the truths'),
    (two_passes, 'run 2 times'),
    (lambda seed: MultiDataFeeder([exact()]), r'or \(truths, detections\)'),
    (lambda seed: PlatformDetectionSimulator(truth(), radars(ClutterModel(5)), False),
     'different data twice'),
    (lambda seed: line(seed, TIMES[::3]), 'no state at the scan of 2024-01-01 00:00:01'),
    (lambda seed: line(seed, [START.replace(year=2000)]), 'no truth exists'),
    (lambda seed: ([], line(seed)[1][::-1]), 'comes after a later one'),
    (lambda seed: ([], []), 'no scans'),
    (lambda seed: ([], [{Detection([0])}]), r'come as \(time, detections\)'),
    (lambda seed: ([GroundTruthState([0], START)], line(seed)[1]), 'a truth has 1 dimensions'),
    (lambda seed: 1 / 0, "setting 'own', seed 0: ZeroDivisionError")])
def test_a_faulty_scenario_is_refused_before_any_run(study, tmp_path, simulate, message):
    with pytest.raises(ValueError, match=message):
        study(simulate, echo)
    assert not list(tmp_path.rglob('*.json'))


@pytest.mark.parametrize('methods, message', [
    (['default'], "'default' would not know its models"),
    ([stock], r'use a name, or \{name: factory\}'),
    ([{'a': stock}, {'a': echo}], "two methods are named 'a'"),
    ({'a': stock(None)}, 'makes a new tracker'),
    ({'a\nb': stock}, 'one line of text'),
    ({'a': lambda detector: None}, 'must return a tracker'),
    ({'a': lambda detector, gate: None}, 'needs detector, gate'),
    ({'a': lambda detector: stock(exact())}, 'does not read the detector'),
    ({'a': lambda detector: (scan for scan in echo(detector) if scan[0] != TIMES[2])},
     'gave nothing for the scan of 2024-01-01 00:00:02'),
    ({'a': at(0, 0, 0, 0, 0, 0)}, r'6 dimensions and the truths 4: give \(factory, position\)'),
    ({'a': at(np.nan, 0, 0, 0)}, 'no finite position'),
    ({'a': (at(0, 0), (0, 2))}, 'a track has 2 dimensions'),
    ({'a': (at(0, 0), (0,))}, 'the truths have 2 axes')])
def test_a_faulty_method_is_refused(study, tmp_path, methods, message):
    with pytest.raises((TypeError, ValueError), match=message):
        study(exact, methods)
    assert not list(tmp_path.rglob('*.json'))


def test_a_tracker_that_raises_is_named_and_loses_no_finished_run(study, tmp_path):
    with pytest.raises(ValueError, match="'bad' in setting 'own', seed 0: KeyError: 'x'") as error:
        study(exact, {'good': echo, 'bad': lambda detector: ({}['x'] for _ in detector)})
    assert isinstance(error.value.__cause__, KeyError)
    (path,) = tmp_path.rglob('*.json')
    saved = path.read_text()
    assert len(study(exact, {'good': echo, 'bad': echo})) == 4 and path.read_text() == saved


def scripted(source):
    """The function `make` of a script that is run as the main module."""
    scope = {'__name__': '__main__', 'State': State}
    exec(source, scope)
    return scope['make']


SCRIPT = """
SHIFT = 1
def place(time):
    return State([SHIFT, 0, 0, 0], time)
def make(detector):
    return ((time, [place(time)]) for time, _ in detector)
"""


def test_a_change_is_refused_and_an_equal_study_resumes(study, tmp_path):
    methods = {'stock': stock, 'script': scripted(SCRIPT)}
    first = study(cluttered, methods)
    saved = {path: path.read_text() for path in tmp_path.rglob('*.json')}
    assert study(lambda seed: cluttered(seed), {
        'stock': lambda detector: stock(detector, 4), 'script': scripted('# moved\n' + SCRIPT),
    }) == first
    for changed in ({'stock': partial(stock, gate=3)},
                    {'script': scripted(SCRIPT.replace('= 1', '= 2'))},
                    {'script': scripted(SCRIPT.replace('[SHIFT', '[-SHIFT'))}):
        with pytest.raises(ValueError, match='another tracker'):
            study(cluttered, changed)
    for simulate, options in ((partial(cluttered, rate=3), {}), (cluttered, {'cutoff': 9}),
                              (cluttered, {'position': (1, 3)}),
                              (lambda seed: cluttered(seed, 2 + seed), {})):
        with pytest.raises(ValueError, match='another scenario'):
            study(simulate, methods, **options)
    assert {path: path.read_text() for path in tmp_path.rglob('*.json')} == saved


def test_a_change_in_a_large_table_is_refused(study):
    table = np.zeros((100, 100))
    study(line, lambda detector: ((time, [State(table[:3, 0], time)]) for time, _ in detector))
    table[99, 99] = 1e-30
    with pytest.raises(ValueError, match='another tracker'):
        study(line, lambda detector: ((time, [State(table[:3, 0], time)]) for time, _ in detector))


def test_seeds_without_effect_and_late_tracks_are_warned_of(study):
    with pytest.warns(UserWarning, match='same data for different seeds'):
        study(lambda seed: line(0), at(0, 0, 0))
    with pytest.warns(UserWarning, match='scored where it last was'):
        study(line, {'late': lambda detector: (
            (time, [State([0, 0, 0], START)]) for time, _ in detector)})


def test_any_names_keep_their_own_runs_and_stay_text(tmp_path):
    names = ['c', 'b_c', 'B_c', 'b/c', '../b c', '_a|$x^$<b>']
    for _ in range(2):
        runs = run_study(tmp_path, dict.fromkeys(['a', 'a_b'], Problem(line, (1,), 99)), {
            name: at(0, 4 + index, 0) for index, name in enumerate(names)}, [0], workers=1,
            progress=False)
        assert [run.ospa[0] for run in runs] == [0, 1, 2, 3, 4, 5] * 2
    assert len({path.name.lower() for path in (tmp_path / 'runs').iterdir()}) == 12
    table = write_report(runs[1:6], tmp_path)[0].read_text()
    assert r'| \_a\|\$x^\$\<b> |' in table and '| b_c ' in table


def test_the_table_shows_small_scores_and_the_plot_takes_uneven_runs(tmp_path):
    runs = [Run('a', 'b', seed, [0.00123] * (2 + seed), [0.5], None, 0.1) for seed in range(2)]
    assert '| 0.0012 ± 0.0000 |' in summary_table(runs) and write_report(runs, tmp_path)


def test_names_and_factories_mix_in_the_papers_scenario(tmp_path):
    short = {'short': Scenario(num_scans=3)}
    methods = ['default', {'own': lambda scenario: scenario.tracker()}]
    named, from_factory = run_study(tmp_path, short, methods, [0], workers=1, progress=False)
    assert from_factory.ospa == named.ospa
    assert run_study(tmp_path, short, {'default': METHODS['default']}, [0]) == [named]
    with pytest.raises(ValueError, match='another tracker'):
        run_study(tmp_path, short, {'default': echo}, [0])


@pytest.mark.parametrize('method, stored, version', [
    ('stock-phd', 1, '0.2.0'), ('SPA-PF-H', 1, '0.2.0'), ('default', 2, '0.3.0')])
def test_a_run_from_before_a_correction_opens_with_a_warning(tmp_path, method, stored, version):
    path = ROOT / f'tests/stored/{stored}/study/runs/short_oracle_0.json'
    saved = json.loads(path.read_text())
    saved['run']['method'] = method
    (tmp_path / 'runs').mkdir()
    (tmp_path / 'runs' / f'short_{method}_0.json').write_text(json.dumps(saved))
    with pytest.warns(UserWarning, match=f'{method} was corrected in version {version}, and 1 of'):
        (run,) = run_study(tmp_path, {'short': Scenario(num_scans=3)}, [method], [0])
    assert vars(run) == saved['run']


NOTEBOOK = """
from stonesoup.deleter.base import Deleter
from test_comparisons import *

class Aged(Deleter):
    limit: int = Property()
    def check_for_deletion(self, track, **kwargs):
        return len(track) > self.limit

birth = GaussianState(BIRTH.mean, BIRTH.covar, datetime.datetime.now())
simulator = SimpleDetectionSimulator(MultiTargetGroundTruthSimulator(
    MOTION, birth, number_steps=6, initial_number_targets=2), NOISY, BOX)
shared = parts() | {'deleter': Aged(3)}
shared['initiator'].prior_state = shared['initiator'].initiator.prior_state = birth

def make(folder, seeds, **options):
    return [run.ospa for run in run_study(
        folder, {'own': Problem(lambda seed: simulator, (0, 2), 20)},
        {'mine': lambda detector: MultiTargetTracker(detector=detector, **shared)}, seeds,
        progress=False, **options)]
"""


def test_a_notebooks_study_is_the_same_on_a_worker_and_resumes_after_a_restart(tmp_path):
    here = scripted(NOTEBOOK)(tmp_path / 'here', [0, 1], workers=1)
    assert scripted(NOTEBOOK)(tmp_path / 'pool', [0], workers=2) == here[:1] != here[1:]
    assert scripted(NOTEBOOK)(tmp_path / 'pool', [0, 1], workers=1) == here


def test_what_cannot_reach_a_worker_is_named(tmp_path):
    lock = threading.Lock()
    with pytest.raises(ValueError, match="'a' in setting 'own', seed 0 cannot be sent.*workers=1"):
        run_study(tmp_path, {'own': Problem(exact, (0, 2), 9)},
                  {'a': lambda detector: lock and stock(detector)}, [0], workers=2, progress=False)


def test_the_example_compares_a_stock_tracker_with_ours(study):
    example = runpy.run_path(str(ROOT / 'examples' / 'compare.py'))
    yours, ours = np.mean(study(example['simulate'], {
        name: example[name] for name in ('yours', 'ours')}, [0], cutoff=10), axis=1)
    assert ours < yours < 5


def test_every_method_tracks_in_the_ordinary_scenarios(tmp_path, capsys):
    assert main(['benchmark', '--settings', 'linear', 'radars', '--methods', 'all', '--runs', '1',
                 '--scans', '6', '--workers', '1', '--output', str(tmp_path)]) == 0
    runs = [json.loads(path.read_text())['run'] for path in tmp_path.glob('runs/*')]
    assert len(runs) == 16
    for run in runs:
        # By the end all have started, but stock-smoothed drops tracks of under three scans.
        scan = -3 if run['method'] == 'stock-smoothed' else -1
        assert len(run['ospa']) == 6 and run['ospa'][scan] < 10, run
        assert 0.7 < run['nees'] < 4, run
    assert main(['benchmark', '--methods', 'stock-gnn', '--output', str(tmp_path)]) == 1
    assert "a method for 'default' must be one of" in capsys.readouterr().err
