"""That no work is done, and nothing imported or compiled, sooner or more often than it must be."""
import subprocess
import sys
import warnings
from unittest.mock import Mock

import numba
import numpy as np
import pytest
from helpers import T0, at, measure, run, square_sensors, square_tracker
from stonesoup.models.measurement import nonlinear
from stonesoup.models.measurement.linear import LinearGaussian
from stonesoup.types.detection import Detection
from stonesoup.types.groundtruth import GroundTruthState
from stonesoup.types.state import State
from test_files import SETTINGS

import stonesoup_pfl as pfl
from stonesoup_pfl import compiling
from stonesoup_pfl.batch.models import batch_model
from stonesoup_pfl.batch.stack import Stack
from stonesoup_pfl.core import expansion, jit
from stonesoup_pfl.filtering import crowding, tiles


def python(code):
    done = subprocess.run([sys.executable, '-c', code], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.parametrize('arguments', [['--help'], ['--version'], ['track', '--help']])
def test_help_imports_no_library(arguments):
    assert python(f"""
import sys
from stonesoup_pfl.cli.main import main
try:
    main({arguments})
except SystemExit:
    print({{'stonesoup', 'numpy', 'numba'}} & set(sys.modules))
""").endswith('set()\n')


def test_names_appear_on_first_use():
    python("""
import stonesoup_pfl as pfl
assert pfl.tracker.MultisensorTracker is pfl.MultisensorTracker
assert 'build_tracker' in dir(pfl) and not hasattr(pfl, 'no_such_name')
from stonesoup_pfl import *
assert callable(precompile)
""")


def test_after_precompiling_a_default_tracker_compiles_nothing():
    output = python("""
import stonesoup_pfl as pfl
from stonesoup_pfl.core.jit import ENTRIES
from stonesoup_pfl.study import Scenario
def count():
    print(sum(len(entry.signatures) for entry in ENTRIES))
pfl.precompile()
count()
scenario = Scenario(num_scans=45)
list(scenario.tracker(detector=scenario.simulate()))
count()
""")
    before, after = map(int, output.split())
    assert after == before
    assert before == pytest.approx(compiling.NUM_FUNCTIONS, rel=0.1)  # or progress would mislead


def test_no_compiled_function_returns_a_named_tuple():
    """Numba calls back into Python to make one, and a Ctrl-C just then crashes the process."""
    def kinds(returned):
        yield returned
        for part in getattr(returned, 'types', ()):
            yield from kinds(part)

    pfl.precompile()
    returned = [kind for entry in jit.ENTRIES for signature in entry.nopython_signatures
                for kind in kinds(signature.return_type)]
    assert any(isinstance(kind, numba.types.BaseTuple) for kind in returned)
    assert not [kind for kind in returned if isinstance(kind, numba.types.BaseNamedTuple)]


def test_compiling_has_progress_only_if_there_is_some_to_do(monkeypatch):
    pfl.precompile()
    calls = []
    pfl.precompile(lambda *done: calls.append(done))
    assert not calls
    namespace = {}
    exec('def fresh(): return 1', namespace)  # without a file, it has no cache

    def compile_one_function(sensors):
        jit.compiled(namespace['fresh'])()
        return []

    monkeypatch.setattr(compiling, '_scans', compile_one_function)
    pfl.precompile(lambda *done: calls.append(done))
    assert calls == [(0, compiling.NUM_FUNCTIONS), (1, compiling.NUM_FUNCTIONS)]


class Started(Exception):
    """The files have passed, and the wait for compiling would begin."""


@pytest.mark.parametrize('content', [None, 'nonsense\n'], ids=['missing', 'malformed'])
@pytest.mark.parametrize('name', ['delays.csv', 'receivers.csv', 'settings.yaml'])
def test_a_bad_file_is_reported_before_any_wait(tmp_path, name, content):
    def start():
        raise Started

    good_files = {
        'delays.csv': f'time,receiver_a,receiver_b,tdoa\n{T0.isoformat()},A,B,0.01\n'
                      f'{T0.isoformat()},A,C,0.02\n',
        'receivers.csv': 'receiver,x,y\nA,0,0\nB,100,0\nC,0,100\n',
        'settings.yaml': SETTINGS}
    paths = [tmp_path / file_name for file_name in good_files]
    for path in paths:
        path.write_text(good_files[path.name])
    with pytest.raises(Started):
        pfl.track_recording(*paths, on_start=start)

    if content is None:
        (tmp_path / name).unlink()
    else:
        (tmp_path / name).write_text(content)
    with pytest.raises((OSError, ValueError), match=name):
        pfl.track_recording(*paths, on_start=start)


def test_crowded_scans_are_bounded_and_warned_of_once(monkeypatch):
    max_kernels = 500
    monkeypatch.setattr(crowding, 'MAX_KERNELS', max_kernels)
    tracker = square_tracker()
    cluttered_sensors = square_sensors(clutter_rate=90)[:2]
    with pytest.warns(UserWarning, match=r'sensor S\d has \d+ detections.*clutter_rate') as caught:
        for second in range(2):
            clutter = {detection for sensor in cluttered_sensors
                       for detection in sensor.measure([], timestamp=at(second))}
            tracker.update_tracker(at(second), clutter)
            num_kernels = sum(len(track.weights) for track in tracker.potential_objects
                              if track.id.startswith('potential'))
            assert 0 < num_kernels <= max_kernels
    assert len(caught) == 1


@pytest.mark.parametrize('seconds_apart', [0, 0.005])
def test_as_much_clutter_as_is_stated_is_no_crowd(seconds_apart):
    model, generator = LinearGaussian(4, (0, 2), np.eye(2)), np.random.default_rng(0)
    tracker = square_tracker([pfl.SensorProfile(model, 0.9, 120 / 100**2)])
    with warnings.catch_warnings():
        warnings.simplefilter('error')
        tracker.update_tracker(at(1), {
            Detection(generator.uniform(0, 100, 2), at(1 - seconds_apart * number), model)
            for number in range(120)})
    assert tracker.num_potential_objects


def test_sensors_that_can_start_nothing_get_no_tiles(monkeypatch):
    tile = Mock(wraps=tiles.tile)
    monkeypatch.setattr(tiles, 'tile', tile)
    sensors = [pfl.TDOASensor(4, (0, 2), np.array([[1e-8]]), np.array([[0, 0], [100, y]]), 1500.0,
                              prob_detect=0.95, clutter_rate=1, seed=y) for y in range(60)]
    scans = measure(sensors, [[GroundTruthState([30, 0, 70, 0], T0)]])
    assert len(run(square_tracker(sensors), scans)) == 1
    assert 0 < tile.call_count < 10


def test_a_function_that_has_passed_is_not_tried_column_by_column_again():
    widths = []

    class Counting(pfl.TDOAMeasurementModel):
        def function(self, state, **kwargs):
            widths.append(state.state_vector.shape[1])
            return super().function(state, **kwargs)

    for _ in range(3):
        batch_model(Counting(4, (0, 2), [[1]], [[0, 0], [1, 0]], 1.0))
    assert widths.count(1) == 2


@pytest.mark.parametrize('mixed', [False, True])
def test_a_stack_gives_what_its_models_do(mixed):
    models = [sensor.measurement_model for sensor in square_sensors()[:2]]
    models.append(pfl.TDOAMeasurementModel(4, (0, 2), 1 + np.eye(2), [[0, 0], [9, 0], [0, 9]], 3))
    if mixed:
        models += [LinearGaussian(4, (1, 2), np.array([[4, 1], [1, 2.0]])),
                   nonlinear.Cartesian2DToBearing(4, (0, 2), np.array([[0.1]]))]
    state = State([30, 1, 40, 2])
    stack = Stack([batch_model(model) for model in models])
    point = np.array(state.state_vector, float)[stack.axes]
    values, jacobians = stack.linearise(point, point, np.eye(len(point))[..., None])
    expected = np.vstack([model.function(state) for model in models]).astype(float)
    assert values == pytest.approx(expected) and stack.values(point) == pytest.approx(expected)
    whitened = np.vstack([
        np.linalg.solve(np.linalg.cholesky(model.covar()), model.jacobian(state))
        for model in models])
    assert expansion.whiten(jacobians, stack.whitener)[..., 0] == pytest.approx(
        whitened[:, stack.axes], rel=1e-4)


def test_rounding_does_not_depend_on_what_was_compiled_first():
    """A fused multiply and add would keep the square's last term."""
    assert python("""
from stonesoup_pfl.core.jit import compiled_sums
print(compiled_sums(lambda a, b: a**2 - b)(1 + 2**-30, 1 + 2**-29))
""") == '0.0\n'


def test_a_subclass_may_give_a_property_a_getter():
    class Cautious(pfl.ExistenceDeleter):
        @pfl.ExistenceDeleter.threshold.getter
        def threshold(self):
            return self._property_threshold / 10

    deleter = pfl.ExistenceDeleter(0.5)
    deleter.threshold = 0.2
    assert (Cautious(0.5).threshold, deleter.threshold) == (0.05, 0.2)
    declared = pfl.ExistenceDeleter.threshold
    assert declared.doc and declared.__doc__ == declared.doc
