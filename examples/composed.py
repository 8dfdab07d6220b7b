"""A tracker composed by hand, and scored by Stone Soup's OSPA."""
import matplotlib.pyplot as plt
import numpy as np
from stonesoup.measures import Euclidean
from stonesoup.metricgenerator.manager import MultiManager
from stonesoup.metricgenerator.ospametric import OSPAMetric

import stonesoup_pfl as pfl
from stonesoup_pfl.study import Scenario

POSITION = (0, 2, 4)  # the rows of a state (x, vx, y, vy, z, vz) that hold x, y and z
BIRTH_DENSITY = pfl.UniformBirthDensity(
    [[-1000, 1000], [-1000, 1000], [-1500, -500]], mapping=POSITION, other_std=(2.2, 2.2, 2.2))


def make_tracker(sensors, detector):
    motion = pfl.DiscreteConstantVelocity(0.1, num_axes=3)
    return pfl.MultisensorTracker(
        sensors=sensors,
        predictor=pfl.MixturePredictor(motion, prob_survival=0.95),
        initiator=pfl.PotentialObjectInitiator(BIRTH_DENSITY, birth_rate=0.05),
        updater=pfl.InvertibleFlowUpdater(proposal=pfl.EDHProposal(), num_particles=32),
        data_associator=pfl.SPADataAssociator(pfl.MixtureHypothesiser()),
        reducer=pfl.KernelReducer(max_kernels=200),
        deleter=pfl.ExistenceDeleter(threshold=1e-4),
        detector=detector)


def ospa_by_scan(tracks, truths):
    manager = MultiManager([OSPAMetric(c=50, p=1, measure=Euclidean(POSITION))])
    manager.add_data({'tracks': tracks, 'groundtruth_paths': truths})
    distances = manager.generate_metrics()['ospa_generator']['OSPA distances']
    return [metric.value for metric in distances.value]


def start_from_one_delay(simulation):
    """Start a track from the first scan's delay that is nearest to 0.3 ms, and from no other."""
    _, detections = next(iter(simulation))
    delay = min(detections, key=lambda detection: abs(detection.state_vector.item() - 3e-4))
    initiator = pfl.PotentialObjectInitiator(
        BIRTH_DENSITY, birth_rate=0.05, clutter_spatial_density=1)
    (track,) = initiator.initiate({delay}, delay.timestamp)
    return track


def plot(new_track, ospa, picture):
    figure = plt.figure(figsize=(11, 4.5), layout='constrained')
    left = figure.add_subplot(1, 2, 1, projection='3d', title='The belief after one delay')
    pfl.plot_belief(new_track, POSITION, left, s=8)
    left.set(xlabel='x (m)', ylabel='y (m)', zlabel='z (m)')
    left.locator_params(nbins=4)  # or the numbers run into each other
    left.view_init(55, -20)
    right = figure.add_subplot(1, 2, 2, xlabel='scan', ylabel='OSPA (m)')
    right.plot(ospa)
    figure.savefig(picture, dpi=80)


def main(scans=100, picture='composed.png'):
    scenario = Scenario(num_scans=scans)
    simulation = scenario.simulate(seed=1)
    tracks = set()
    for _, current_tracks in make_tracker(scenario.sensors(), simulation):
        tracks |= current_tracks

    ospa = ospa_by_scan(tracks, simulation.truths)
    print(f'{len(tracks)} tracks, mean OSPA {np.mean(ospa):.2f} m')
    plot(start_from_one_delay(simulation), ospa, picture)
    return np.mean(ospa)


if __name__ == '__main__':
    main()
