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

START = datetime.datetime(2024, 1, 1)
SCANS = 40
SIDE = 100  # of the square that the sensor covers, in metres
MODEL = LinearGaussian(ndim_state=4, mapping=(0, 2), noise_covar=np.eye(2))
PROB_DETECT = 0.8
CLUTTER_RATE = 40  # false alarms in a scan
CLUTTER_DENSITY = CLUTTER_RATE / SIDE**2
CLUTTER_AMPLITUDE = rayleigh(scale=1)
OBJECT_AMPLITUDE = rayleigh(scale=3)


def true_places(step):
    """Return x and y of the objects A and B, which meet halfway through."""
    return {'A': np.array([10 + 2.0 * step, 40 + 0.5 * step]),
            'B': np.array([10 + 2.0 * step, 60 - 0.5 * step])}


def simulate(seed):
    """Return the scans, and the name of each true detection's object, for the picture."""
    generator = np.random.default_rng(seed)
    scans = []
    origins = {}
    for step in range(SCANS):
        now = START + datetime.timedelta(seconds=step)
        detections = set()
        for name, place in true_places(step).items():
            if generator.random() < PROB_DETECT:
                metadata = {'amplitude': OBJECT_AMPLITUDE.rvs(random_state=generator)}
                detection = Detection(generator.normal(place), now, MODEL, metadata)
                detections.add(detection)
                origins[detection] = name
        for place in generator.uniform(0, SIDE, (generator.poisson(CLUTTER_RATE), 2)):
            metadata = {'amplitude': CLUTTER_AMPLITUDE.rvs(random_state=generator)}
            detections.add(Detection(place, now, MODEL, metadata))
        scans.append((now, detections))
    return scans, origins


def clutter_by_amplitude(detection):
    """Return a clutter density that also weighs the detection's amplitude.

    Only the ratio of a false alarm's density to an object's counts. So the density of an object's
    amplitude can divide this, and the measurement model need not know of amplitudes.
    """
    amplitude = detection.metadata['amplitude']
    return CLUTTER_DENSITY * CLUTTER_AMPLITUDE.pdf(amplitude) / OBJECT_AMPLITUDE.pdf(amplitude)


def make_tracker(clutter_density, scans):
    return pfl.build_tracker(
        [pfl.SensorProfile(MODEL, PROB_DETECT, clutter_density)],
        birth_region=[[0, SIDE], [0, SIDE]], birth_velocity_std=2, acceleration_std=0.05,
        prob_survival=0.99, detector=scans)


def mean_ospa(tracker):
    metric = OSPAMetric(c=10, p=1)
    distances = []
    for step, (now, tracks) in enumerate(tracker):
        estimates = [State(track.mean[[0, 2]], now) for track in tracks]
        truths = [State(place, now) for place in true_places(step).values()]
        distances.append(metric.compute_OSPA_distance(estimates, truths).value)
    return np.mean(distances)


def association_probabilities(tracker, origins):
    """Run the tracker, and return each track's probability of A's detection and of B's.

    The result is read as `[track][name][scan]`. It is NaN where the track was not declared, or the
    object was not detected.
    """
    by_track = {}
    for step, _ in enumerate(tracker):
        (report,) = tracker.associations  # there is one sensor
        # `report.clutter` has an entry for every detection, be it true or false.
        true_detections = [detection for detection in report.clutter if detection in origins]
        for track, hypotheses in report.hypotheses.items():
            if track not in by_track:
                by_track[track] = {'A': np.full(SCANS, np.nan), 'B': np.full(SCANS, np.nan)}
            by_detection = {hypothesis.measurement: float(hypothesis.probability)
                            for hypothesis in hypotheses}
            for detection in true_detections:
                by_track[track][origins[detection]][step] = by_detection.get(detection, 0)
    return by_track


def plot(scans, origins, picture):
    tracker = make_tracker(clutter_by_amplitude, scans)
    probabilities = association_probabilities(tracker, origins)

    figure, panels = plt.subplots(4, sharex=True, figsize=(7, 7), layout='constrained')
    y_panel, existence_panel, a_panel, b_panel = panels
    for name in ('A', 'B'):
        true_y = [true_places(step)[name][1] for step in range(SCANS)]
        y_panel.plot(true_y, color='0.85', linewidth=6)
        y_panel.annotate(name, (0, true_y[0]), va='center')
    for track in sorted(probabilities, key=lambda track: int(track.id)):
        steps = [(state.timestamp - START).seconds for state in track]
        y = [state.mean[2, 0] for state in track]
        existence = [state.existence_probability for state in track]
        (line,) = y_panel.plot(steps, y, label=f'track {track.id}')
        existence_panel.plot(steps, existence, '.-', color=line.get_color())
        a_panel.plot(probabilities[track]['A'], '.', color=line.get_color())
        b_panel.plot(probabilities[track]['B'], '.', color=line.get_color())
    existence_panel.axhline(tracker.declaration_threshold, color='0.5', linestyle=':')
    y_panel.legend(loc='upper center', ncols=4)
    y_panel.set(ylabel='y (m)')
    existence_panel.set(ylabel='existence')
    a_panel.set(ylabel="chance of\nA's detection")
    b_panel.set(ylabel="chance of\nB's detection", xlabel='scan')
    figure.savefig(picture, dpi=80)


def main(runs=20, picture='crossing.png'):
    simulations = [simulate(seed) for seed in range(runs)]
    clutter_densities = {'without': CLUTTER_DENSITY, 'with amplitude': clutter_by_amplitude}
    ospa = {}
    for name, density in clutter_densities.items():
        by_run = [mean_ospa(make_tracker(density, scans)) for scans, _ in simulations]
        ospa[name] = np.mean(by_run)
        print(f'mean OSPA {name}: {ospa[name]:.2f} m')
    scans, origins = simulations[0]
    plot(scans, origins, picture)
    return ospa


if __name__ == '__main__':
    main()
