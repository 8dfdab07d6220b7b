"""What stock Stone Soup offers for looking back: its stitcher, and then its smoother."""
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
SURE_WEIGHT = 0.5  # of a PHD filter's component: with less, it has lately been missed


def looking_back(times: list[datetime.datetime], tracks: list[Track], predictor: KalmanPredictor,
                 *, gap: int, reach: float,
                 length: int) -> Iterator[tuple[datetime.datetime, list[State]]]:
    """Each scan's smoothed states, from what `whole_tracks` gives.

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
            for state in smoother.smooth(_with_predictions(track, predictor)):
                by_time[state.timestamp].append(state)
    for time in times:
        yield time, by_time[time]


def whole_tracks(tracker: Outputs) -> tuple[list[datetime.datetime], list[Track]]:
    """Run a tracker to its end, for the time of each scan and all its tracks.

    A track has its last state of each scan, from before it was confirmed to its last detection.
    """
    times: dict[datetime.datetime, None] = {}
    histories: defaultdict[str, dict[datetime.datetime, State]] = defaultdict(dict)
    last_detected: dict[str, datetime.datetime] = {}
    for time, tracks in tracker:
        times[time] = None
        for track in tracks:
            for state in track.states[-1:] if track.id in histories else track.states:
                histories[track.id][state.timestamp] = GaussianState(
                    state.mean, state.covar, state.timestamp)
                if isinstance(state, Update) or getattr(state, 'weight', 0) > SURE_WEIGHT:
                    last_detected[track.id] = state.timestamp
    return list(times), [
        Track([state for time, state in histories[name].items() if time <= last], id=name)
        for name, last in last_detected.items()]


def _with_predictions(track: Track, predictor: KalmanPredictor) -> Track:
    """The smoother needs a state for every scan, and the prediction that led to it."""
    known = {state.timestamp: state for state in track}
    time, states = track[0].timestamp, list[State]()
    while time <= track.timestamp:
        prediction = predictor.predict(states[-1] if states else track[0], timestamp=time)
        state = known.get(time, prediction)
        states.append(GaussianStateUpdate(
            state.mean, state.covar, SingleHypothesis(prediction, None), timestamp=time))
        time += STEP
    return Track(states)
