"""What each version stored still opens, and goes on to follow the truth. See `stored/make.py`."""
import gzip
import io
import json
import pickle
import shutil
from pathlib import Path

import pytest
from stonesoup.serialise import YAML
from stored import make

import stonesoup_pfl as pfl
from stonesoup_pfl import study
from stonesoup_pfl.support import versions

STORED = Path(__file__).parent / 'stored'


@pytest.fixture(params=range(1, versions.VERSION + 1), autouse=True)
def version(request, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(STORED / str(request.param), tmp_path / 'stored'))


def load(name):
    content = gzip.decompress(Path(f'{name}.gz').read_bytes())
    return pickle.loads(content) if name.endswith('pickle') else YAML().load(content.decode())


def stored_summary(name):
    return json.loads(Path('expected.json').read_text())[name]


def assert_as_stored(tracks, name):
    """For tracks that have only been loaded."""
    assert len(tracks) == 2
    # A mixture's mean is a sum, which another processor may round otherwise.
    assert make.summary(tracks) == {
        track_id: stored | {'mean': pytest.approx(stored['mean'], abs=1e-10)}
        for track_id, stored in stored_summary(name).items()}


def assert_on_the_truth(tracks, name, scan=make.SCANS - 1):
    """For tracks that have gone on. Each must also keep its id, and its object's detections."""
    summary, stored = make.summary(tracks), stored_summary(name)
    assert summary.keys() == stored.keys() == {'1', '2'}
    ids_by_y = sorted(stored, key=lambda track_id: stored[track_id]['mean'][2])
    for track_id, (x, y), speed in zip(ids_by_y, make.positions(scan), (1, -1)):
        truth = pytest.approx([x, 0, y, speed], abs=0.1)  # each arrival is off by 0.075 m
        assert summary[track_id] == stored[track_id] | {'mean': truth}


def assert_close(tracks, other_tracks):
    assert make.summary(tracks) == {
        track_id: summary | {'mean': pytest.approx(summary['mean'], abs=0.01)}
        for track_id, summary in make.summary(other_tracks).items()}


def classes_in(value):
    """Those of this package that a pickle of the value names."""
    names = set()

    class Recorder(pickle.Unpickler):
        def find_class(self, module, name):
            if module.startswith('stonesoup_pfl'):
                names.add(name)
            return super().find_class(module, name)

    Recorder(io.BytesIO(pickle.dumps(value))).load()
    return names


@pytest.mark.parametrize('name', ['delays', 'pings'])
def test_a_pickled_tracker_resumes_without_its_files(name):
    unbroken = make.trackers()[name]
    for path in Path().glob('*.csv'):
        path.unlink()
    tracker = load(f'{name}.pickle')
    assert_as_stored(tracker.tracks, f'{name} at the cut')
    copied = pickle.loads(pickle.dumps(tracker))
    assert_as_stored(copied.tracks, f'{name} at the cut')
    for resumed in (copied, tracker):
        scans = list(resumed)
        assert len(scans) == make.SCANS - make.CUT
        assert_on_the_truth(scans[-1][1], name)
    assert make.summary(copied.tracks) == make.summary(tracker.tracks)
    assert_close(tracker.tracks, list(unbroken)[-1][1])
    assert classes_in(tracker) - set(pfl.__all__) <= {
        'load', 'LaggedTDOAModel', 'UniformDelayClutter'}
    assert type(YAML().load(YAML().dumps(tracker.sensors[0]))) is pfl.SensorProfile


def test_a_tracker_that_was_pickled_within_a_scan_takes_the_rest_of_it():
    tracker, time, rest = load('within-a-scan.pickle')
    _, tracks = tracker.update_tracker(time, rest)
    assert_on_the_truth(tracks, 'within a scan', make.CUT - 1)


def test_a_tag_tracker_resumes():
    tracker = load('tagged.pickle' if Path('tagged.pickle.gz').exists()
                   else str(STORED / 'tagged-2.pickle'))
    _, expected = list(make.tag_tracker())[-1]
    assert len(tracker.associations) == 1
    for resumed in (pickle.loads(pickle.dumps(tracker)), tracker):
        assert_close(list(resumed)[-1][1], expected)
    assert classes_in(tracker) <= set(pfl.__all__)


def test_trackers_from_yaml_start_afresh():
    for name, tracker in load('trackers.yaml').items():
        assert_on_the_truth(list(tracker)[-1][1], name)


@pytest.mark.parametrize('name', ['tracks.pickle', 'tracks.yaml'])
def test_stored_tracks_have_their_states_and_detections(name):
    tracks = load(name)
    assert_as_stored(tracks, 'pings')
    assert {track.state.hypothesis[0].measurement.metadata['sensor']
            for track in tracks} == {'ping'}


def test_scans_keep_their_clicks():
    tracker = make.trackers()['delays']
    tracker.detector.reader.reader = load('scans.pickle')
    assert all(part.clicks is not None for _, scan in tracker.detector.reader.reader
               for part in scan.parts)
    assert_on_the_truth(list(tracker)[-1][1], 'delays')


def test_stored_settings_still_track_their_files():
    tracks = pfl.track_recording('delays.csv', 'receivers.csv', 'settings.yaml').tracks
    assert sorted(track.mean[2, 0] for track in tracks) == pytest.approx([37, 73], abs=0.2)


def test_a_study_folder_is_resumed():
    (path,) = Path('study/runs').iterdir()
    content = path.read_text()
    first, _ = study.run_study('study', *make.STUDY, [0, 1], workers=1, progress=False)
    assert vars(first) == json.loads(content)['run'] and path.read_text() == content


def test_a_later_version_is_refused(monkeypatch):
    content = pickle.dumps(load('delays.pickle'))
    monkeypatch.setattr(versions, 'VERSION', versions.VERSION - 1)
    with pytest.raises(ValueError, match='upgrade stonesoup-pfl'):
        pickle.loads(content)
