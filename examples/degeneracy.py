"""Particle degeneracy: the bootstrap against the flows, on one delay with the paper's noise."""
import matplotlib.pyplot as plt
import numpy as np
from stonesoup.types.detection import Detection
from stonesoup.types.state import GaussianState, State

import stonesoup_pfl as pfl
from stonesoup_pfl.study import Scenario

POSITION = [0, 2, 4]  # the rows of a state (x, vx, y, vy, z, vz) that hold x, y and z
PROPOSALS = {'bootstrap': pfl.BootstrapProposal(), 'EDH flow': pfl.EDHProposal(),
             'LEDH flow': pfl.LEDHProposal()}


def effective_sample_size(cloud):
    """Return one over the sum of the squared weights."""
    return 1 / np.exp(2 * cloud.log_weight).sum()


def edge_on_view(model, prior):
    """Return two unit vectors: along the thin sheet of places that fit a delay, and across it."""
    gradient = model.jacobian(prior)[0, POSITION]
    across = gradient / np.linalg.norm(gradient)
    along = np.cross(across, prior.mean[POSITION, 0] - model.receivers[0]).ravel()
    return np.array([along / np.linalg.norm(along), across])


def plot_cloud(panel, cloud, prior, view):
    along, across = view @ np.asarray(cloud.state_vector - prior.mean)[POSITION]
    weights = np.exp(cloud.log_weight)
    panel.scatter(along, across, s=3, color='0.7', label='particles')
    panel.scatter(along, across, s=1500 * weights, color='C3', label='area by weight')


def main(num_particles=1000, repeats=20, picture='degeneracy.png'):
    model = Scenario().sensors()[0].measurement_model
    prior = GaussianState([0, 0, 0, 0, -1000, 0], np.diag([50.0, 1, 50, 1, 50, 1])**2)
    truth = State([30, 0, -20, 0, -1030, 0])
    detection = Detection(model.function(truth), measurement_model=model)
    view = edge_on_view(model, prior)

    figure, panels = plt.subplots(1, 3, figsize=(13, 4.5), sharex=True, sharey=True,
                                  layout='constrained')
    sizes = {}
    for panel, (name, proposal) in zip(panels, PROPOSALS.items()):
        clouds = [proposal.rvs(prior, detection, num_particles, seed) for seed in range(repeats)]
        sizes[name] = np.mean([effective_sample_size(cloud) for cloud in clouds])
        print(f'{name:10} effective sample size {sizes[name]:.0f} of {num_particles}')
        plot_cloud(panel, clouds[0], prior, view)
        panel.set(title=f'{name}: {sizes[name]:.0f} effective', xlabel='along the sheet (m)')
    panels[0].set_ylabel('across the sheet (m)')
    panels[0].legend()
    figure.savefig(picture, dpi=80)
    return sizes


if __name__ == '__main__':
    main()
