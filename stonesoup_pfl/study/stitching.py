"""What stock Stone Soup offers for offline tracking: its stitcher, and then its smoother.

`whole_tracks` runs a stock tracker and collects its tracks. `looking_back` joins those that may be
one object, drops the short ones, and smooths the rest.
"""
import datetime
from collections import defaultdict
from collections.abc import Iterable, Iterator

from stonesoup.hypothesiser.distance import DistanceHypothesiser
from stonesoup.measures import Mahalanobis
from stonesoup.predictor.kalman import KalmanPredictor
from stonesoup.smoother.kalman import KalmanSmoother
from stonesoup.stitcher import TrackStitcher
from stonesoup.types.hypothesis import SingleHypothesis
from stonesoup.types.state import GaussianState, State
from stonesoup.types.track import Track
from stonesoup.types.update import GaussianStateUpdate, Update
from stonesoup.updater.kalman import KalmanUpdater

from .scenario import STEP

Outputs = Iterable[tuple[datetime.datetime, Iterable[Track]]]
#: A PHD filter's component counts as detected above this weight. A miss takes it far below.
MIN_DETECTED_WEIGHT = 0.5


def looking_back(times: list[datetime.datetime], tracks: list[Track], predictor: KalmanPredictor,
                 *, gap: int, reach: float,
                 length: int) -> Iterator[tuple[datetime.datetime, list[State]]]:
    """Yield each scan's smoothed states, given what `whole_tracks` returns.

    Tracks are stitched over at most `gap` scans and the Mahalanobis distance `reach`. Those with
    fewer than `length` states are then dropped.
    """
    if tracks and gap:
        hypothesiser = DistanceHypothesiser(predictor, KalmanUpdater(None), Mahalanobis(), reach)
        stitcher = TrackStitcher(hypothesiser, search_window=gap * STEP)
        tracks = list(stitcher.stitch(tracks, times[0])[0])
    smoother = KalmanSmoother(predictor.transition_model)
    by_time = defaultdict(list)
    for track in tracks:
        if len(track) >= length:
            for state in smoother.smooth(_fill_for_smoother(track, predictor)):
                by_time[state.timestamp].append(state)
    for time in times:
        yield time, by_time[time]


def whole_tracks(tracker: Outputs) -> tuple[list[datetime.datetime], list[Track]]:
    """Run a tracker to its end, and return the time of each scan and all its tracks.

    A track has its last state of each scan. It starts at its first state, from before it was
    confirmed, and ends at its last detection.
    """
    times: dict[datetime.datetime, None] = {}  # an ordered set
    histories: defaultdict[str, dict[datetime.datetime, State]] = defaultdict(dict)
    last_detected: dict[str, datetime.datetime] = {}
    for time, tracks in tracker:
        times[time] = None
        for track in tracks:
            new_states = track.states[-1:] if track.id in histories else track.states
            for state in new_states:
                histories[track.id][state.timestamp] = GaussianState(
                    state.mean, state.covar, state.timestamp)
                if isinstance(state, Update) or getattr(state, 'weight', 0) > MIN_DETECTED_WEIGHT:
                    last_detected[track.id] = state.timestamp
    trimmed = []
    for track_id, end in last_detected.items():
        states = [state for time, state in histories[track_id].items() if time <= end]
        trimmed.append(Track(states, id=track_id))
    return list(times), trimmed


def _fill_for_smoother(track: Track, predictor: KalmanPredictor) -> Track:
    """Return the track with a state for every scan, each with the prediction that led to it."""
    known = {state.timestamp: state for state in track}
    states: list[State] = []
    time = track[0].timestamp
    while time <= track.timestamp:
        prediction = predictor.predict(states[-1] if states else track[0], timestamp=time)
        state = known.get(time, prediction)
        states.append(GaussianStateUpdate(
            state.mean, state.covar, SingleHypothesis(prediction, None), timestamp=time))
        time += STEP
    return Track(states)
