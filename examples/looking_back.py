"""Two bearing sensors make ghosts. Hindsight puts them right, and smoothing alone does not.

Any two bearings cross. A ghost is a track that joins one boat's bearing to another boat's.
"""
import datetime

import matplotlib.pyplot as plt
import numpy as np
from stonesoup.metricgenerator.ospametric import OSPAMetric
from stonesoup.models.measurement.nonlinear import Cartesian2DToBearing
from stonesoup.types.array import StateVector
from stonesoup.types.detection import Detection
from stonesoup.types.state import State

import stonesoup_pfl as pfl

START = datetime.datetime(2024, 1, 1)
TIMES = [START + datetime.timedelta(seconds=scan) for scan in range(60)]
NUM_BOATS = 6
VELOCITY_STD = 4
ACCELERATION_STD = 0.05
# The entries of a state (x, vx, y, vy).
POSITION = [0, 2]
VELOCITY = [1, 3]

SENSOR_PLACES = [(-200, -300), (1200, -300)]
NOISE_STD = np.radians(0.1)
PROB_DETECT = 0.9
CLUTTER_RATE = 5  # false bearings from a sensor in a scan, spread over half a turn
MODELS = [Cartesian2DToBearing(ndim_state=4, mapping=(0, 2), translation_offset=StateVector(place),
                               noise_covar=np.array([[NOISE_STD**2]])) for place in SENSOR_PLACES]


def detect(model, boats, time, generator):
    """Return one sensor's detections in one scan, true and false."""
    bearings = []
    for boat in boats:
        if generator.random() < PROB_DETECT:
            bearings.append(model.function(State(boat))[0, 0] + generator.normal(0, NOISE_STD))
    bearings.extend(generator.uniform(0, np.pi, generator.poisson(CLUTTER_RATE)))
    return {Detection([bearing], time, model) for bearing in bearings}


def simulate(seed):
    """Return the true states (scans, boats, 4), and the scans. Every boat is there throughout."""
    generator = np.random.default_rng(seed)
    boats = np.empty((NUM_BOATS, 4))
    boats[:, POSITION] = generator.uniform(0, 1000, (NUM_BOATS, 2))
    boats[:, VELOCITY] = generator.normal(0, VELOCITY_STD, (NUM_BOATS, 2))
    truths = []
    scans = []
    for time in TIMES:
        detections = set()
        for model in MODELS:
            detections |= detect(model, boats, time, generator)
        truths.append(boats.copy())
        scans.append((time, detections))
        accelerations = generator.normal(0, ACCELERATION_STD, (NUM_BOATS, 2))
        boats[:, POSITION] += boats[:, VELOCITY] + accelerations / 2
        boats[:, VELOCITY] += accelerations
    return np.array(truths), scans


def track_three_ways(scans):
    """Return the tracks of each method, by its name."""
    tracker = pfl.build_tracker(
        [pfl.SensorProfile(model, PROB_DETECT, CLUTTER_RATE / np.pi) for model in MODELS],
        birth_region=[[0, 1000], [0, 1000]], birth_velocity_std=VELOCITY_STD, birth_rate=0.01,
        initial_objects=NUM_BOATS, acceleration_std=ACCELERATION_STD, prob_survival=0.995,
        detector=scans)
    tracks = set()
    for _, current_tracks in tracker:
        tracks |= current_tracks
    filtered = sorted(tracks, key=lambda track: track.id)
    smoother = pfl.MixtureSmoother(tracker.predictor.transition_model)
    return {'filter': filtered,
            'filter, smoothed': [smoother.smooth(track) for track in filtered],
            'offline': pfl.track_offline(tracker, scans)}


def mean_ospa(truths, tracks):
    estimates = {time: [] for time in TIMES}
    for track in tracks:
        for state in track:
            estimates[state.timestamp].append(State(state.mean[POSITION], state.timestamp))
    metric = OSPAMetric(c=50, p=1)
    distances = []
    for time, boats in zip(TIMES, truths):
        true_places = [State(boat[POSITION], time) for boat in boats]
        distances.append(metric.compute_OSPA_distance(estimates[time], true_places).value)
    return np.mean(distances)


def plot(truths, results, picture):
    figure, panels = plt.subplots(1, 2, sharex=True, sharey=True, figsize=(9, 4.6),
                                  layout='constrained')
    for panel, name in zip(panels, ['filter, smoothed', 'offline']):
        for boat in range(NUM_BOATS):
            x, y = truths[:, boat, POSITION].T
            panel.plot(x, y, color='0.8', linewidth=7)
        for track in results[name]:
            x, y = np.hstack([state.mean[POSITION] for state in track])
            panel.plot(x, y)
        x, y = np.transpose(SENSOR_PLACES)
        panel.plot(x, y, 'k^')
        panel.set(xlabel='x (m)', aspect=1, title=f'{name} (boats in grey)')
    panels[0].set_ylabel('y (m)')
    figure.savefig(picture, dpi=80)


def main(runs=10, picture='looking_back.png'):
    scores = {}
    for seed in range(runs):
        truths, scans = simulate(seed)
        results = track_three_ways(scans)
        for name, tracks in results.items():
            scores.setdefault(name, []).append(mean_ospa(truths, tracks))
        if seed == 0:
            plot(truths, results, picture)
    for name, values in scores.items():
        print(f'{name:17} mean OSPA {np.mean(values):5.1f} m, worst run {max(values):5.1f} m')
    return {name: np.mean(values) for name, values in scores.items()}


if __name__ == '__main__':
    main()
