"""Particle degeneracy: the bootstrap against the flows, on one delay with the paper's noise."""
import matplotlib.pyplot as plt
import numpy as np
from stonesoup.types.detection import Detection
from stonesoup.types.state import GaussianState, State

import stonesoup_pfl as pfl
from stonesoup_pfl.study import Scenario


def main(num_particles=1000, repeats=20, picture='degeneracy.png'):
    model = Scenario().sensors()[0].measurement_model
    prior = GaussianState([0, 0, 0, 0, -1000, 0], np.diag([50.0**2, 1] * 3))
    detection = Detection(model.function(State([30, 0, -20, 0, -1030, 0])), None, model)
    # Look along the likelihood's sheet, so that it is seen edge on.
    across = model.jacobian(prior)[0, ::2] / np.linalg.norm(model.jacobian(prior))
    along = np.cross(across, prior.mean[::2, 0] - model.receivers[0]).ravel()
    view = np.array([along / np.linalg.norm(along), across])

    figure, panels = plt.subplots(1, 3, figsize=(13, 4.5), sharex=True, sharey=True,
                                  layout='constrained')
    sizes = {}
    for panel, (name, proposal) in zip(panels, {
            'bootstrap': pfl.BootstrapProposal(), 'EDH flow': pfl.EDHProposal(),
            'LEDH flow': pfl.LEDHProposal()}.items()):
        clouds = [proposal.rvs(prior, detection, num_particles, seed) for seed in range(repeats)]
        sizes[name] = np.mean([1 / np.exp(2 * cloud.log_weight).sum() for cloud in clouds])
        print(f'{name:10} effective sample size {sizes[name]:.0f} of {num_particles}')
        points = view @ np.asarray(clouds[0].state_vector - prior.mean)[::2]
        weights = np.exp(clouds[0].log_weight)
        panel.scatter(*points, s=3, color='0.7', label='particles')
        panel.scatter(*points, s=1500 * weights, color='C3', label='area by weight')
        panel.set(title=f'{name}: {sizes[name]:.0f} effective', xlabel='along the sheet (m)')
    panels[0].set_ylabel('across the sheet (m)')
    panels[0].legend()
    figure.savefig(picture, dpi=80)
    return sizes


if __name__ == '__main__':
    main()
