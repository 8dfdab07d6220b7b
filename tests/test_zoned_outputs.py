"""What comes before and after a tracker treats times with a zone as the instants that they are."""
import csv
import datetime
from zoneinfo import ZoneInfo

import numpy as np
import pytest
from helpers import CORNERS
from stonesoup.models.measurement.linear import LinearGaussian
from stonesoup.models.transition.linear import RandomWalk
from stonesoup.types.detection import Detection
from stonesoup.types.groundtruth import GroundTruthPath, GroundTruthState
from stonesoup.types.hypothesis import SingleHypothesis
from stonesoup.types.state import GaussianState
from stonesoup.types.track import Track
from stonesoup.types.update import GaussianStateUpdate

import stonesoup_pfl as pfl
from stonesoup_pfl import plotter
from stonesoup_pfl.study.truths import states_at_scans

STEP = datetime.timedelta(minutes=20)


@pytest.fixture(params=[(3, 30), (10, 26)], ids=['spring', 'autumn'])
def times(request):
    """The same eight instants in UTC and in Oslo, whose clocks change at the fourth."""
    start = datetime.datetime(2025, *request.param, tzinfo=datetime.timezone.utc)
    in_utc = [start + number * STEP for number in range(8)]
    return in_utc, [time.astimezone(ZoneInfo('Europe/Oslo')) for time in in_utc]


def walk(stamps):
    return Track([GaussianState([number, 0], np.eye(2), time)
                  for number, time in enumerate(stamps)])


def test_smoothing(times):
    def smoothed_means(stamps):
        track = Track([GaussianState([number], [[1]], time) for number, time in enumerate(stamps)])
        return [state.mean.item() for state in pfl.MixtureSmoother(RandomWalk(1e-3)).smooth(track)]

    in_utc, local = times
    assert smoothed_means(local) == smoothed_means(in_utc)


def test_whole_tracks_are_written_in_order(times, tmp_path):
    in_utc, local = times
    pfl.CSVTrackWriter([], tmp_path / 't.csv', (0,)).write(lambda: [walk(local)])
    rows = csv.DictReader((tmp_path / 't.csv').read_text().splitlines())
    assert [datetime.datetime.fromisoformat(row['time']) for row in rows] == in_utc


def test_a_plot_counts_from_a_readers_time_in_utc(times):
    in_utc, local = times
    path = plotter._path_of(walk(local), in_utc[0].replace(tzinfo=None), 1200)
    assert path.seconds.tolist() == [1200 * number for number in range(8)]


def test_learnt_clutter(times):
    model = LinearGaussian(1, (0,), np.eye(1))

    def densities(stamps):
        scans = [(time, {Detection([5], time, model)}) for time in stamps]
        return [detection.metadata['learnt_clutter_density']
                for _, scan in pfl.ClutterLearningFeeder(scans, STEP) for detection in scan]

    in_utc, local = times
    expected = densities(in_utc)
    assert densities(local) == expected and expected[-1] > 0


def test_a_track_stays_located_for_its_window(times):
    model = pfl.TDOAMeasurementModel(4, (0, 2), 1e-8 * np.eye(3), CORNERS, 1500.0)
    track, moments = Track(), ([30, 0, 40, 0], np.eye(4))

    def scans():
        for number, time in enumerate(times[1]):
            heard = SingleHypothesis(None, Detection([0, 0, 0], time, model))
            track.append(GaussianStateUpdate(*moments, heard, time) if number < 3
                         else GaussianState(*moments, time))
            yield time, {track}

    list(pfl.LocatedTrackFeeder(scans(), 2.5 * STEP))
    assert [metadata['located'] for metadata in track.metadatas] == [True] * 5 + [False] * 3


def test_each_scan_of_a_study_has_its_own_truth(times):
    in_utc, local = times
    path = GroundTruthPath([GroundTruthState([number], time) for number, time in enumerate(local)])
    present = states_at_scans([path], local)
    assert [present[time][0].state_vector.item() for time in in_utc] == list(range(8))
