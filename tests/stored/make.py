"""Store samples of the installed version's formats: `python tests/stored/make.py VERSION`.

It uses only the public interface, so it runs under any release. Stored samples are never changed.
"""
import copy
import datetime
import gzip
import json
import os
import pickle
import sys
from itertools import combinations
from pathlib import Path

import numpy as np
from stonesoup.models.measurement.linear import LinearGaussian
from stonesoup.serialise import YAML
from stonesoup.types.detection import Detection

import stonesoup_pfl as pfl
from stonesoup_pfl import study

CORNERS = np.array([[0.0, 0], [100, 0], [100, 100], [0, 100]])
SCANS = 8
CUT = 5  # the scans that a tracker has taken when it is stored
MODEL = {'birth_region': [[0, 100], [0, 100]], 'acceleration_std': 0.05, 'birth_velocity_std': 1}
SETTINGS = {'scan_interval': 1, 'propagation_speed': 1500, 'noise_std': 1e-4, 'prob_detect': 0.9,
            'clutter_rate': 0.1, 'prob_survival': 0.99, 'birth_rate': 0.05, 'smooth': 'true',
            'cluster_gap': 3e-4, **MODEL}
STUDY = {'short': study.Scenario(num_scans=3)}, ['oracle']


def positions(scan):
    """Where the two objects are."""
    return [(50, 30 + scan), (50, 80 - scan)]


def write_inputs():
    """Two objects that each click twice a scan, or ping once. They line up on one pair."""
    generator, delays, arrivals = np.random.default_rng(0), [], []
    for scan in range(SCANS):
        for number, place in enumerate(positions(scan) * 2):
            sent = scan + 0.02 * number
            heard = np.linalg.norm(CORNERS - place, axis=1) / 1500 + generator.normal(0, 5e-5, 4)
            delays += [f'{sent},{a},{b},{heard[a] - heard[b]:.6f}\n'
                       for a, b in combinations(range(4), 2)]
            if number < 2:
                arrivals += [f'{scan}-{number},{a},{sent + heard[a]:.6f}\n' for a in range(4)]
    Path('delays.csv').write_text('time,receiver_a,receiver_b,tdoa\n' + ''.join(delays))
    Path('arrivals.csv').write_text('ping,receiver,time\n' + ''.join(arrivals))
    Path('receivers.csv').write_text('receiver,x,y,array\n' + ''.join(
        f'{a},{x},{y},{a // 2}\n' for a, (x, y) in enumerate(CORNERS)))
    Path('settings.yaml').write_text(''.join(f'{k}: {v}\n' for k, v in SETTINGS.items()))


def trackers():
    delays, pings = (pfl.TDOAReader(Path(name), Path('receivers.csv'), 1, 1500, 1e-4)
                     for name in ('delays.csv', 'arrivals.csv'))
    minute = datetime.timedelta(minutes=1)
    return {
        'delays': pfl.build_tracker(
            delays.sensors(0.9, 0.1), **MODEL, max_history=2,
            detectability=pfl.MarkovDetectability(0.9, 0.01),
            bounds=pfl.StateBounds([[0, 100]], (0,)),
            detector=pfl.ClutterLearningFeeder(pfl.ClickClusterFeeder(delays, 3e-4), minute)),
        'pings': pfl.build_tracker(pings.sensors(0.9, 0.1), **MODEL, max_history=2,
                                   detector=pfl.ArrivalOutlierFeeder(pings))}


def tag_tracker():
    """Two tags that a sensor locates in each scan."""
    model, start = LinearGaussian(4, (0, 2), np.eye(2)), datetime.datetime(2024, 1, 1)
    scans = [(start + datetime.timedelta(seconds=scan),
              {Detection([20 + scan, y], metadata={'tag': tag}) for tag, y in zip('ab', (30, 60))})
             for scan in range(SCANS)]
    return pfl.TagTracker(pfl.build_tracker([pfl.SensorProfile(model, 0.9, 1e-7)], **MODEL), scans)


def store_tag_tracker(name):
    """The folder of version 2 has none, so its sample lies beside it."""
    tracker = tag_tracker()
    for _ in range(CUT):
        next(tracker)
    store(name, pickle.dumps(tracker, 4))


def summary(tracks):
    return {track.id: {'mean': np.ravel(track.mean).tolist(), 'states': len(track),
                       'detections': len(track.state.hypothesis)} for track in tracks}


def store(name, content):
    Path(f'{name}.gz').write_bytes(gzip.compress(content, mtime=0))


def main():
    write_inputs()
    expected = {}
    store('trackers.yaml', YAML().dumps(trackers()).encode())
    for name, tracker in trackers().items():
        for _ in range(CUT):
            next(tracker)
        store(f'{name}.pickle', pickle.dumps(tracker, 4))
        expected[f'{name} at the cut'] = summary(tracker.tracks)
        expected[name] = summary(list(tracker)[-1][1])
    store('tracks.pickle', pickle.dumps(tracker.tracks, 4))
    store('tracks.yaml', YAML().dumps(tracker.tracks).encode())

    tracker = trackers()['delays']
    store('scans.pickle', pickle.dumps(list(tracker.detector.reader.reader), 4))
    *scans, (time, last) = list(tracker.detector)[:CUT]
    tracker.detector = None
    for scan in scans:
        tracker.update_tracker(*scan)
    rest = {detection for detection in last if detection.metadata['sensor'] > '1'}
    tracker.update_tracker(time, set(last) - rest)
    store('within-a-scan.pickle', pickle.dumps((tracker, time, copy.deepcopy(rest)), 4))
    expected['within a scan'] = summary(tracker.update_tracker(time, rest)[1])

    store_tag_tracker('tagged.pickle')
    study.run_study('study', *STUDY, [0], workers=1, progress=False)
    Path('expected.json').write_text(json.dumps(expected, indent=1, sort_keys=True) + '\n')


if __name__ == '__main__':
    folder = Path(__file__).parent / sys.argv[1]
    folder.mkdir()
    os.chdir(folder)
    main()
