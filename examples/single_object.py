"""One object and no clutter, from a sharp and a vague prior: our filters against the stock ones.

Every filter gets the same Gaussian prior and the same twelve delays in each scan.
"""
import time

import matplotlib.pyplot as plt
import numpy as np
from stonesoup.predictor.kalman import KalmanPredictor
from stonesoup.predictor.particle import ParticlePredictor
from stonesoup.resampler.particle import ESSResampler
from stonesoup.types.hypothesis import SingleHypothesis
from stonesoup.updater.kalman import ExtendedKalmanUpdater, UnscentedKalmanUpdater
from stonesoup.updater.particle import GromovFlowParticleUpdater, ParticleUpdater

import stonesoup_pfl as pfl
from stonesoup_pfl.study import Scenario


def filters(motion, prior, num_particles):
    """For each name: a predictor, an updater, and the prior in the form that they take."""
    kalman, gaussian = KalmanPredictor(motion), prior.to_gaussian_state()
    kernels = pfl.MixtureState.from_particle_state(prior.to_particle_state(200, 0), 0.4)
    return {
        'stock EKF': (kalman, ExtendedKalmanUpdater(None), gaussian),
        'stock UKF': (kalman, UnscentedKalmanUpdater(None), gaussian),
        'stock particle': (ParticlePredictor(motion), ParticleUpdater(None, ESSResampler()),
                           prior.to_particle_state(500 * num_particles, 0)),
        'stock Gromov flow': (ParticlePredictor(motion), GromovFlowParticleUpdater(None),
                              prior.to_particle_state(num_particles, 0)),
        'plain flow': (kalman, pfl.InvertibleFlowUpdater(importance_weights=False), gaussian),
        'invertible EDH': (kalman, pfl.InvertibleFlowUpdater(), gaussian),
        'invertible LEDH': (kalman, pfl.InvertibleFlowUpdater(None, pfl.LEDHProposal()), gaussian),
        'mixture flow': (pfl.MixturePredictor(motion),
                         pfl.InvertibleFlowUpdater(reducer=pfl.KernelReducer()), kernels)}


def errors(simulation, scans, predictor, updater, state):
    for now, detections in scans:
        state = predictor.predict(state, timestamp=now)
        for detection in sorted(detections, key=lambda one: one.metadata['sensor']):
            state = updater.update(SingleHypothesis(state, detection))
        yield np.linalg.norm((state.mean - simulation.truth_at(now)[0].state_vector)[::2])


def compare(width, runs, scans, num_particles):
    """For each filter, its errors (runs, scans) and its seconds a scan, from a prior so wide."""
    scenario = Scenario(clutter_rate=0, prob_detect=1, num_objects=1, num_scans=scans)
    results, seconds = {}, {}
    for seed in range(runs):
        simulation = scenario.simulate(seed)
        start = np.ravel(simulation.truths[0][0].state_vector)
        mean = np.random.default_rng(seed).normal(start * ([1, 0] * 3), [width, 0] * 3)
        prior = pfl.MixtureState(mean, np.diag([width**2, 1] * 3), timestamp=scenario.times[0])
        motion = pfl.DiscreteConstantVelocity(scenario.acceleration_std, num_axes=3, seed=seed)
        for name, parts in filters(motion, prior, num_particles).items():
            scans_of_run, started = list(simulation), time.process_time()
            results.setdefault(name, []).append(list(errors(simulation, scans_of_run, *parts)))
            seconds.setdefault(name, []).append((time.process_time() - started) / scans)
    # The median leaves out the loading of compiled code.
    return {name: (np.array(results[name]), np.median(seconds[name])) for name in results}


def main(widths=(3, 300), runs=5, scans=4, num_particles=20, picture='single_object.png'):
    figure, panels = plt.subplots(1, len(widths), figsize=(12, 4.5), squeeze=False, sharey=True,
                                  layout='constrained')
    means = {}
    for panel, width in zip(panels[0], widths):
        for name, (table, seconds) in compare(width, runs, scans, num_particles).items():
            means[name] = table.mean()
            print(f'prior {width:3} m  {name:18} mean error {table.mean():8.3g} m, '
                  f'{1e3 * seconds:5.0f} ms a scan')
            panel.semilogy(range(1, scans + 1), table.mean(axis=0), label=name,
                           linestyle='--' if name.startswith('stock') else '-')
        panel.set(xlabel='scan', xticks=range(1, scans + 1), ylim=(0.3, 1000),
                  title=f'Prior {width} m wide')
    panels[0, 0].set_ylabel('mean position error (m)')
    panels[0, 0].legend(ncols=2)
    figure.savefig(picture, dpi=80)
    return means


if __name__ == '__main__':
    main()
