"""Two faint objects cross in heavy clutter: existence, associations, and the use of amplitude."""
import datetime

import matplotlib.pyplot as plt
import numpy as np
from scipy.stats import rayleigh
from stonesoup.metricgenerator.ospametric import OSPAMetric
from stonesoup.models.measurement.linear import LinearGaussian
from stonesoup.types.detection import Detection
from stonesoup.types.state import State

import stonesoup_pfl as pfl

START, SCANS = datetime.datetime(2024, 1, 1), 40
MODEL = LinearGaussian(4, (0, 2), np.eye(2))
PROB_DETECT, CLUTTER_RATE, SIDE = 0.8, 40, 100
NOISE_AMPLITUDE, ECHO_AMPLITUDE = rayleigh(scale=1), rayleigh(scale=3)


def places(step):
    """They meet halfway."""
    return {'A': np.array([10 + 2.0 * step, 40 + 0.5 * step]),
            'B': np.array([10 + 2.0 * step, 60 - 0.5 * step])}


def simulate(seed):
    """Also returns the object that made each true detection, which only the picture uses."""
    generator, scans, makers = np.random.default_rng(seed), [], {}
    for step in range(SCANS):
        now, detections = START + datetime.timedelta(seconds=step), set()
        for name, place in places(step).items():
            if generator.random() < PROB_DETECT:
                amplitude = ECHO_AMPLITUDE.rvs(random_state=generator)
                echo = Detection(generator.normal(place), now, MODEL, {'amplitude': amplitude})
                detections.add(echo)
                makers[echo] = name
        for place in generator.uniform(0, SIDE, (generator.poisson(CLUTTER_RATE), 2)):
            amplitude = NOISE_AMPLITUDE.rvs(random_state=generator)
            detections.add(Detection(place, now, MODEL, {'amplitude': amplitude}))
        scans.append((now, detections))
    return scans, makers


def clutter_by_amplitude(detection):
    """Only the ratio of a false alarm's density to an object's counts, so it can all go here."""
    amplitude = detection.metadata['amplitude']
    return CLUTTER_RATE / SIDE**2 * NOISE_AMPLITUDE.pdf(amplitude) / ECHO_AMPLITUDE.pdf(amplitude)


def make_tracker(clutter, scans):
    return pfl.build_tracker(
        [pfl.SensorProfile(MODEL, PROB_DETECT, clutter)], birth_region=[[0, SIDE], [0, SIDE]],
        birth_velocity_std=2, acceleration_std=0.05, prob_survival=0.99, detector=scans)


def mean_ospa(tracker):
    metric, distances = OSPAMetric(c=10, p=1), []
    for step, (now, tracks) in enumerate(tracker):
        found = [State(track.mean[[0, 2]], now) for track in tracks]
        truths = [State(place, now) for place in places(step).values()]
        distances.append(metric.compute_OSPA_distance(found, truths).value)
    return np.mean(distances)


def plot(scans, makers, picture):
    tracker = make_tracker(clutter_by_amplitude, scans)
    rows = {}  # by track: the scan, and its chance of A's detection and of B's
    for step, _ in enumerate(tracker):
        (report,) = tracker.associations
        seen = {makers.get(detection) for detection in report.clutter}
        for track, hypotheses in report.hypotheses.items():
            chances = {makers.get(one.measurement): float(one.probability) for one in hypotheses}
            rows.setdefault(track, []).append(
                [step] + [chances.get(name, 0) if name in seen else np.nan for name in 'AB'])

    figure, panels = plt.subplots(4, sharex=True, figsize=(7, 7), layout='constrained')
    for name in 'AB':
        heights = [places(step)[name][1] for step in range(SCANS)]
        panels[0].plot(heights, color='0.85', linewidth=6)
        panels[0].annotate(name, (0, heights[0]), va='center')
    for track in sorted(rows, key=lambda track: int(track.id)):
        life = [(state.timestamp - START).seconds for state in track]
        (line,) = panels[0].plot(life, [state.mean[2, 0] for state in track],
                                 label=f'track {track.id}')
        panels[1].plot(life, [state.existence_probability for state in track], '.-',
                       color=line.get_color())
        steps, of_a, of_b = np.transpose(rows[track])
        panels[2].plot(steps, of_a, '.', color=line.get_color())
        panels[3].plot(steps, of_b, '.', color=line.get_color())
    panels[1].axhline(tracker.declaration_threshold, color='0.5', linestyle=':')
    panels[0].legend(loc='upper center', ncols=4)
    for panel, label in zip(panels, ['y (m)', 'existence', "chance of\nA's detection",
                                     "chance of\nB's detection"]):
        panel.set_ylabel(label)
    panels[3].set_xlabel('scan')
    figure.savefig(picture, dpi=80)


def main(runs=20, picture='crossing.png'):
    recordings = [simulate(seed) for seed in range(runs)]
    ospa = {}
    for name, clutter in [('without', CLUTTER_RATE / SIDE**2),
                          ('with amplitude', clutter_by_amplitude)]:
        ospa[name] = np.mean([mean_ospa(make_tracker(clutter, scans)) for scans, _ in recordings])
        print(f'mean OSPA {name}: {ospa[name]:.2f} m')
    plot(*recordings[0], picture)
    return ospa


if __name__ == '__main__':
    main()
