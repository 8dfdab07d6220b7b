"""A tracker composed by hand, and scored by Stone Soup's OSPA."""
import matplotlib.pyplot as plt
import numpy as np
from stonesoup.measures import Euclidean
from stonesoup.metricgenerator.manager import MultiManager
from stonesoup.metricgenerator.ospametric import OSPAMetric

import stonesoup_pfl as pfl
from stonesoup_pfl.study import Scenario


def main(scans=100, picture='composed.png'):
    scenario = Scenario(num_scans=scans)
    simulation = scenario.simulate(seed=1)
    births = pfl.UniformBirthDensity(
        [[-1000, 1000], [-1000, 1000], [-1500, -500]], mapping=(0, 2, 4), other_std=(2.2,) * 3)
    tracker = pfl.MultisensorTracker(
        sensors=scenario.sensors(),
        predictor=pfl.MixturePredictor(
            pfl.DiscreteConstantVelocity(0.1, num_axes=3), prob_survival=0.95),
        initiator=pfl.PotentialObjectInitiator(births, birth_rate=0.05),
        updater=pfl.InvertibleFlowUpdater(proposal=pfl.EDHProposal(), num_particles=32),
        data_associator=pfl.SPADataAssociator(pfl.MixtureHypothesiser()),
        reducer=pfl.KernelReducer(max_kernels=200),
        deleter=pfl.ExistenceDeleter(threshold=1e-4),
        detector=simulation)
    tracks = set().union(*(declared for _, declared in tracker))

    manager = MultiManager([OSPAMetric(c=50, p=1, measure=Euclidean((0, 2, 4)))])
    manager.add_data({'tracks': tracks, 'groundtruth_paths': simulation.truths})
    metric = manager.generate_metrics()['ospa_generator']['OSPA distances']
    ospa = [one.value for one in metric.value]
    print(f'{len(tracks)} tracks, mean OSPA {np.mean(ospa):.2f} m')

    # What one delay alone says of an object.
    first = min(next(iter(simulation))[1], key=lambda one: abs(one.state_vector.item() - 3e-4))
    (newborn,) = pfl.PotentialObjectInitiator(births, 0.05, clutter_spatial_density=1).initiate(
        {first}, first.timestamp)
    figure = plt.figure(figsize=(11, 4.5), layout='constrained')
    space = figure.add_subplot(1, 2, 1, projection='3d', title='The belief after one delay')
    pfl.plot_belief(newborn, (0, 2, 4), space, s=8)
    space.set(xlabel='x (m)', ylabel='y (m)', zlabel='z (m)')
    space.view_init(55, -20)
    figure.add_subplot(1, 2, 2, xlabel='scan', ylabel='OSPA (m)').plot(ospa)
    figure.savefig(picture, dpi=80)
    return np.mean(ospa)


if __name__ == '__main__':
    main()
