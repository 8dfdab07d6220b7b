"""Two bearing sensors make ghosts. Hindsight puts them right, and smoothing alone does not."""
import datetime

import matplotlib.pyplot as plt
import numpy as np
from stonesoup.metricgenerator.ospametric import OSPAMetric
from stonesoup.models.measurement.nonlinear import Cartesian2DToBearing
from stonesoup.types.array import StateVector
from stonesoup.types.detection import Detection
from stonesoup.types.state import State

import stonesoup_pfl as pfl

START, SCANS, BOATS = datetime.datetime(2024, 1, 1), 60, 6
NOISE_STD, PROB_DETECT, CLUTTER_RATE, SPEED, ACCELERATION = np.radians(0.1), 0.9, 5, 4, 0.05
MODELS = [Cartesian2DToBearing(4, (0, 2), np.array([[NOISE_STD**2]]),
                               translation_offset=StateVector([x, -300])) for x in (-200, 1200)]
TIMES = [START + datetime.timedelta(seconds=scan) for scan in range(SCANS)]


def simulate(seed):
    """Each scan's boats (BOATS, 4), and its detections. All boats are there from the start."""
    generator, truths, scans = np.random.default_rng(seed), [], []
    boats = np.empty((BOATS, 4))
    boats[:, ::2] = generator.uniform(0, 1000, (BOATS, 2))
    boats[:, 1::2] = generator.normal(0, SPEED, (BOATS, 2))
    for time in TIMES:
        detections = set()
        for model in MODELS:
            bearings = [model.function(State(boat))[0, 0] + generator.normal(0, NOISE_STD)
                        for boat in boats if generator.random() < PROB_DETECT]
            bearings += list(generator.uniform(0, np.pi, generator.poisson(CLUTTER_RATE)))
            detections |= {Detection([bearing], time, model) for bearing in bearings}
        truths.append(boats.copy())
        scans.append((time, detections))
        pushes = generator.normal(0, ACCELERATION, (BOATS, 2))
        boats[:, ::2] += boats[:, 1::2] + pushes / 2
        boats[:, 1::2] += pushes
    return truths, scans


def track(scans):
    tracker = pfl.build_tracker(
        [pfl.SensorProfile(model, PROB_DETECT, CLUTTER_RATE / np.pi) for model in MODELS],
        birth_region=[[0, 1000], [0, 1000]], birth_velocity_std=SPEED, birth_rate=0.01,
        initial_objects=BOATS, acceleration_std=ACCELERATION, prob_survival=0.995, detector=scans)
    filtered = sorted({one for _, tracks in tracker for one in tracks}, key=lambda one: one.id)
    smoother = pfl.MixtureSmoother(tracker.predictor.transition_model)
    return {'filter': filtered, 'filter, smoothed': list(map(smoother.smooth, filtered)),
            'offline': pfl.track_offline(tracker, scans)}


def mean_ospa(truths, tracks):
    places = {time: [] for time in TIMES}
    for state in (state for one in tracks for state in one):
        places[state.timestamp].append(State(state.mean[[0, 2]], state.timestamp))
    metric, distances = OSPAMetric(c=50, p=1), []
    for time, boats in zip(TIMES, truths):
        true_places = [State(boat[::2], time) for boat in boats]
        distances.append(metric.compute_OSPA_distance(places[time], true_places).value)
    return np.mean(distances)


def plot(truths, results, picture):
    figure, panels = plt.subplots(1, 2, sharex=True, sharey=True, figsize=(9, 4.6),
                                  layout='constrained')
    for panel, name in zip(panels, ['filter, smoothed', 'offline']):
        for boat in np.swapaxes(truths, 0, 1):
            panel.plot(boat[:, 0], boat[:, 2], color='0.8', linewidth=7)
        for one in results[name]:
            panel.plot(*np.hstack([state.mean for state in one])[::2])
        panel.plot(*np.hstack([model.translation_offset[:2] for model in MODELS]), 'k^')
        panel.set(xlabel='x (m)', aspect=1, title=f'{name} (boats in grey)')
    panels[0].set_ylabel('y (m)')
    figure.savefig(picture, dpi=80)


def main(runs=10, picture='looking_back.png'):
    scores = {}
    for seed in range(runs):
        truths, scans = simulate(seed)
        results = track(scans)
        for name, tracks in results.items():
            scores.setdefault(name, []).append(mean_ospa(truths, tracks))
        if seed == 0:
            plot(truths, results, picture)
    for name, values in scores.items():
        print(f'{name:17} mean OSPA {np.mean(values):5.1f} m, worst run {max(values):5.1f} m')
    return {name: np.mean(values) for name, values in scores.items()}


if __name__ == '__main__':
    main()
