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


class SignalStrength(NonLinearGaussianMeasurement):
    """Decibels at an antenna 2 m above the floor."""

    antenna: tuple = Property(doc='Its x and y.')
    ndim_meas = 1

    def function(self, state, noise=False, **kwargs):
        # One column for each state. A function of one state works too, but is slower.
        x, y = np.asarray(state.state_vector)[list(self.mapping)]
        squared = (x - self.antenna[0])**2 + (y - self.antenna[1])**2 + 2**2
        return StateVectors([-10 * np.log10(squared)])


def main(scans=40, picture='own_model.png'):
    antennas = [(0, 0), (20, 0), (20, 15), (0, 15), (10, 7)]
    models = [SignalStrength(4, (0, 2), [[0.2**2]], antenna=antenna) for antenna in antennas]
    tracker = pfl.build_tracker(
        [pfl.SensorProfile(model, prob_detect=0.9, clutter_spatial_density=1 / 30)
         for model in models],
        birth_region=[[0, 20], [0, 15]], birth_velocity_std=0.7, acceleration_std=0.1)

    generator, path, tracks = np.random.default_rng(0), [], set()
    for step in range(scans):
        now = datetime.datetime(2024, 1, 1) + datetime.timedelta(seconds=step)
        path.append([10 + 7 * np.cos(step / 9), 0, 7 + 5 * np.sin(step / 9), 0])
        detections = set()
        for model in models:
            values = list(generator.uniform(-35, -5, generator.poisson(1)))
            if generator.random() < 0.9:
                values.append(model.function(State(path[-1])).item() + generator.normal(0, 0.2))
            detections |= {Detection([value], now, model) for value in values}
        tracks |= tracker.update_tracker(now, detections)[1]
    error = min(np.linalg.norm((np.ravel(track.mean) - path[-1])[::2]) for track in tracker.tracks)
    print(f'{len(tracker.tracks)} track at the end, {error:.2f} m from the tag')

    figure, panel = plt.subplots(figsize=(6, 4.8), layout='constrained')
    panel.plot(*np.transpose(path)[::2], color='0.8', lw=6)
    for track in sorted(tracks, key=lambda track: track.id):
        panel.plot(*np.hstack([state.mean for state in track])[::2], '.-')
    panel.plot(*np.transpose(antennas), 'k^')
    panel.set(xlabel='x (m)', ylabel='y (m)', aspect=1, title='Track, tag (grey) and antennas')
    figure.savefig(picture, dpi=80)
    return error


if __name__ == '__main__':
    main()
