"""A model of one's own, which has only `function`: received signal strength, in clutter."""
import datetime

import matplotlib.pyplot as plt
import numpy as np
from stonesoup.base import Property
from stonesoup.models.measurement.nonlinear import NonLinearGaussianMeasurement
from stonesoup.types.array import StateVectors
from stonesoup.types.detection import Detection
from stonesoup.types.state import State

import stonesoup_pfl as pfl

START = datetime.datetime(2024, 1, 1)
POSITION = [0, 2]  # the rows of a state (x, vx, y, vy) that hold x and y
ANTENNAS = [(0, 0), (20, 0), (20, 15), (0, 15), (10, 7)]
ANTENNA_HEIGHT = 2  # metres above the tag
NOISE_STD = 0.2  # decibels
PROB_DETECT = 0.9
# Each antenna has one false reading in a scan on average, anywhere in this range of decibels.
CLUTTER_LOW = -35
CLUTTER_HIGH = -5


class SignalStrength(NonLinearGaussianMeasurement):
    """The decibels that an antenna receives from a tag, which fall with the squared distance."""

    antenna: tuple = Property(doc="The antenna's x and y.")
    ndim_meas = 1

    def function(self, state, noise=False, **kwargs):
        # The state may have many columns. A function of one column works too, but is slower.
        x, y = np.asarray(state.state_vector)[list(self.mapping)]
        antenna_x, antenna_y = self.antenna
        squared_distance = (x - antenna_x)**2 + (y - antenna_y)**2 + ANTENNA_HEIGHT**2
        return StateVectors([-10 * np.log10(squared_distance)])


def true_state(step):
    """The tag goes round an ellipse. No antenna measures its velocity, so that is left at 0."""
    return State([10 + 7 * np.cos(step / 9), 0, 7 + 5 * np.sin(step / 9), 0],
                 timestamp=START + datetime.timedelta(seconds=step))


def detect(model, truth, generator):
    """Return one antenna's detections in one scan, true and false."""
    readings = list(generator.uniform(CLUTTER_LOW, CLUTTER_HIGH, generator.poisson(1)))
    if generator.random() < PROB_DETECT:
        readings.append(model.function(truth).item() + generator.normal(0, NOISE_STD))
    return {Detection([reading], truth.timestamp, model) for reading in readings}


def positions(states):
    """Return a row of x and a row of y."""
    return np.hstack([state.state_vector[POSITION] for state in states])


def plot(truths, tracks, picture):
    figure, panel = plt.subplots(figsize=(6, 4.8), layout='constrained')
    x, y = positions(truths)
    panel.plot(x, y, color='0.8', lw=6)
    for track in sorted(tracks, key=lambda track: track.id):
        x, y = positions(track)
        panel.plot(x, y, '.-')
    x, y = np.transpose(ANTENNAS)
    panel.plot(x, y, 'k^')
    panel.set(xlabel='x (m)', ylabel='y (m)', aspect=1, title='Track, tag (grey) and antennas')
    figure.savefig(picture, dpi=80)


def main(scans=40, picture='own_model.png'):
    models = [SignalStrength(ndim_state=4, mapping=(0, 2), noise_covar=[[NOISE_STD**2]],
                             antenna=antenna) for antenna in ANTENNAS]
    clutter_density = 1 / (CLUTTER_HIGH - CLUTTER_LOW)
    tracker = pfl.build_tracker(
        [pfl.SensorProfile(model, PROB_DETECT, clutter_density) for model in models],
        birth_region=[[0, 20], [0, 15]], birth_velocity_std=0.7, acceleration_std=0.1)

    generator = np.random.default_rng(0)
    truths = [true_state(step) for step in range(scans)]
    tracks = set()
    for truth in truths:
        detections = set()
        for model in models:
            detections |= detect(model, truth, generator)
        _, current_tracks = tracker.update_tracker(truth.timestamp, detections)
        tracks |= current_tracks

    error = min(np.linalg.norm((track.mean - truths[-1].state_vector)[POSITION])
                for track in tracker.tracks)
    print(f'{len(tracker.tracks)} track at the end, {error:.2f} m from the tag')
    plot(truths, tracks, picture)
    return error


if __name__ == '__main__':
    main()
