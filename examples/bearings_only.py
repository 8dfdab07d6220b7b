"""Three boats, from the bearings of stock sensors on platforms, one of which moves."""
import datetime

import matplotlib.pyplot as plt
import numpy as np
from stonesoup.platform import FixedPlatform, MovingPlatform
from stonesoup.sensor.radar.radar import RadarBearing
from stonesoup.simulator.platform import PlatformDetectionSimulator
from stonesoup.types.groundtruth import GroundTruthState
from stonesoup.types.state import State

import stonesoup_pfl as pfl

BOATS = np.array([[-600, 8, 300, 2], [500, -5, 700, -6], [100, 1, -200, 9]])
PLATFORMS = ([-1500, 0, -1000, 0], [1500, 0, 200, 0], [-900, 15, 1500, 0], [300, 0, -1400, 0])


def main(scans=60, picture='bearings_only.png'):
    start, truth = datetime.datetime(2024, 1, 1), []
    for step in range(scans):
        now = start + datetime.timedelta(seconds=step)
        states = BOATS + step * np.roll(BOATS, -1, axis=1) * [1, 0, 1, 0]
        truth.append((now, [GroundTruthState(state, now) for state in states]))
    sensors = [RadarBearing(ndim_state=4, position_mapping=(0, 2), seed=seed,
                            noise_covar=np.diag([np.radians(0.2)**2])) for seed in range(4)]
    steady = pfl.DiscreteConstantVelocity(0, num_axes=2)
    platforms = [MovingPlatform(State(state, start), position_mapping=(0, 2), sensors=[sensor],
                                transition_model=steady) if any(state[1::2]) else
                 FixedPlatform(State(state, start), position_mapping=(0, 2), sensors=[sensor])
                 for state, sensor in zip(PLATFORMS, sensors)]

    tracker = pfl.build_tracker(
        [pfl.SensorProfile(sensor, prob_detect=0.95, clutter_spatial_density=0.1)
         for sensor in sensors],
        birth_region=[[-1000, 1000], [-1000, 1000]], birth_velocity_std=8, acceleration_std=0.1,
        detector=PlatformDetectionSimulator(truth, platforms, platforms_detectable=False))
    tracks = set().union(*(declared for _, declared in tracker))
    error = max(min(np.linalg.norm((track.mean - boat.state_vector)[::2]) for track in tracks)
                for boat in truth[-1][1])
    print(f'{len(tracker.tracks)} tracks at the end; the worst is {error:.1f} m from its boat')

    figure, panel = plt.subplots(figsize=(6, 5.5), layout='constrained')
    for boat in zip(*(states for _, states in truth)):
        panel.plot(*np.hstack([state.state_vector for state in boat])[::2], color='0.8', lw=6)
    for track in sorted(tracks, key=lambda track: track.id):
        panel.plot(*np.hstack([state.mean for state in track])[::2])
    for platform in platforms:
        panel.plot(*np.hstack([state.state_vector for state in platform.states])[::2], 'k^-',
                   markevery=[-1])
    panel.set(xlabel='x (m)', ylabel='y (m)', aspect=1, title='Tracks, boats (grey) and sensors')
    figure.savefig(picture, dpi=80)
    return error


if __name__ == '__main__':
    main()
