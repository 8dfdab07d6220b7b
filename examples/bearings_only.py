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

START = datetime.datetime(2024, 1, 1)
# Every state is (x, vx, y, vy), in metres and seconds.
BOATS = [[-600, 8, 300, 2], [500, -5, 700, -6], [100, 1, -200, 9]]
PLATFORMS = [[-1500, 0, -1000, 0], [1500, 0, 200, 0], [-900, 15, 1500, 0], [300, 0, -1400, 0]]
POSITION = [0, 2]  # the rows of a state that hold x and y
NOISE_STD = np.radians(0.2)


def simulate_boats(scans):
    """Return each scan's time and the boats' true states. They sail in straight lines."""
    truth = []
    for step in range(scans):
        now = START + datetime.timedelta(seconds=step)
        boats = [GroundTruthState([x + step * vx, vx, y + step * vy, vy], now)
                 for x, vx, y, vy in BOATS]
        truth.append((now, boats))
    return truth


def make_platform(start, sensor):
    _, vx, _, vy = start
    if vx == 0 and vy == 0:
        return FixedPlatform(State(start, START), position_mapping=(0, 2), sensors=[sensor])
    return MovingPlatform(State(start, START), position_mapping=(0, 2), sensors=[sensor],
                          transition_model=pfl.DiscreteConstantVelocity(0, num_axes=2))


def distance_to_nearest(boat, tracks):
    return min(np.linalg.norm((track.mean - boat.state_vector)[POSITION]) for track in tracks)


def positions(states):
    """Return a row of x and a row of y."""
    return np.hstack([state.state_vector[POSITION] for state in states])


def plot(truth, tracks, platforms, picture):
    figure, panel = plt.subplots(figsize=(6, 5.5), layout='constrained')
    for number in range(len(BOATS)):
        x, y = positions(boats[number] for _, boats in truth)
        panel.plot(x, y, color='0.8', lw=6)
    for track in sorted(tracks, key=lambda track: track.id):
        x, y = positions(track)
        panel.plot(x, y)
    for platform in platforms:
        x, y = positions(platform.states)
        panel.plot(x, y, 'k^-', markevery=[-1])
    panel.set(xlabel='x (m)', ylabel='y (m)', aspect=1, title='Tracks, boats (grey) and sensors')
    figure.savefig(picture, dpi=80)


def main(scans=60, picture='bearings_only.png'):
    truth = simulate_boats(scans)
    sensors = [RadarBearing(ndim_state=4, position_mapping=(0, 2), seed=seed,
                            noise_covar=np.diag([NOISE_STD**2])) for seed in range(len(PLATFORMS))]
    platforms = [make_platform(start, sensor) for start, sensor in zip(PLATFORMS, sensors)]

    # A profile says how often a sensor detects a boat, and how dense its false alarms are.
    profiles = [pfl.SensorProfile(sensor, prob_detect=0.95, clutter_spatial_density=0.1)
                for sensor in sensors]
    tracker = pfl.build_tracker(
        profiles, birth_region=[[-1000, 1000], [-1000, 1000]], birth_velocity_std=8,
        acceleration_std=0.1,
        detector=PlatformDetectionSimulator(truth, platforms, platforms_detectable=False))
    tracks = set()
    for _, current_tracks in tracker:
        tracks |= current_tracks

    _, last_boats = truth[-1]
    error = max(distance_to_nearest(boat, tracks) for boat in last_boats)
    print(f'{len(tracker.tracks)} tracks at the end; the worst is {error:.1f} m from its boat')
    plot(truth, tracks, platforms, picture)
    return error


if __name__ == '__main__':
    main()
