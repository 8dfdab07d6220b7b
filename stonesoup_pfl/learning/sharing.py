r"""Noise that pairs of receivers have in common, because they have a receiver in common.

With a share :math:`s` of each delay's variance from its two receivers, the errors of an object's
delays in one scan have the covariance

.. math:: \sigma^2 ((1 - s) I + s B B^T / 2)

where :math:`B` is the incidence matrix of pairs and receivers. The tracker takes the errors as
independent, and inflates each until they say together what their receivers do. The objective has
the true covariance: it rotates the delays to its eigenvectors, along which they are independent.
"""
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import coo_matrix, csr_matrix
from scipy.sparse.csgraph import connected_components

from ..batch.routing import Profile
from ..core.jit import Array
from .measurement_term import LinearisedTrajectories
from .parameters import Parameters

MIN_EIGENVALUE = 1e-6  # any less is a rounded zero
TIE_BREAK = 1e-7  # on the diagonal, in `_diagonalise`: far above rounding, and far below 1


def redundancy(sensors: Sequence[Profile], prob_detect: ArrayLike) -> float:
    """Return how many times over the pairs that detect an object count a receiver's error.

    It is nearly half the mean eigenvalue of their graph's Laplacian: 6 for all the pairs of 12
    receivers. Each sensor is one pair, and has one entry in `prob_detect`.
    """
    receivers = _receiver_numbers(sensors)
    num_receivers = receivers.max() + 1
    graph = coo_matrix((np.ones(len(sensors)), receivers.T), (num_receivers, num_receivers))
    num_components, _ = connected_components(graph, directed=False)
    rank = num_receivers - num_components
    return float(max(1 + np.sum(prob_detect) / rank - np.max(prob_detect), 1))


def noise_inflation(share: float, redundancy: float) -> float:
    """Return the factor by which the tracker inflates each pair's standard deviation."""
    return float((1 - share + share * redundancy)**0.5)


class SharedNoise:
    """The trajectories' rows, rotated at each node to the eigenvectors of its :math:`B B^T / 2`.

    A rotated row whose eigenvalue is zero is a *cycle*: a sum of delays around a loop of pairs. It
    depends on neither the object's place nor the receivers' errors, so the filter leaves it out.
    """

    def __init__(self, linearised: LinearisedTrajectories, sensors: Sequence[Profile]) -> None:
        self.redundancy = redundancy(sensors, np.array([sensor.prob_detect for sensor in sensors]))
        node_starts = linearised.arrays.detection_starts  # a pair's detection is one row
        row_receivers = _receiver_numbers(sensors)[linearised.sensors]
        eigenvalues, rotation = _diagonalise(row_receivers, node_starts)
        is_cycle = eigenvalues < MIN_EIGENVALUE
        self._cycle_residuals = rotation[is_cycle] @ linearised.residuals

        # These are for the other rotated rows, each of which counts as a detection.
        self.eigenvalues = eigenvalues[~is_cycle]
        self.rotation = rotation[~is_cycle]
        self.arrays = linearised.arrays._replace(
            detection_starts=np.append(0, np.cumsum(~is_cycle))[node_starts],
            row_starts=np.arange(len(self.eigenvalues) + 1),
            slopes=self.rotation @ linearised.arrays.slopes)

    def log_cycles(self, parameters: Parameters, unshared_variance: float,
                   total_variance: float) -> float:
        """Return the cycles' log density, less its constants. The variances are those of a pair.

        Cycles get tails only if the parameters have some, and if they fit better so. Those scale
        the total variance, as the tracker's do. If they scaled the unshared one, slight faults in
        nearly exact cycles would call for an enormous `tail_scale`.
        """
        squares = self._cycle_residuals**2
        log_narrow = -(squares / unshared_variance + np.log(unshared_variance)) / 2
        if not parameters.tail_prob:
            return float(log_narrow.sum())
        wide_variance = total_variance * parameters.tail_scale**2
        log_wide = -(squares / wide_variance + np.log(wide_variance)) / 2
        tail_prob = min(parameters.tail_prob, 1 - 1e-12)
        log_mixed = np.logaddexp(np.log1p(-tail_prob) + log_narrow, np.log(tail_prob) + log_wide)
        return float(max(log_narrow.sum(), log_mixed.sum()))


def _receiver_numbers(sensors: Sequence[Profile]) -> Array:
    """Number the receivers, and return the two of each pair: (pairs, 2)."""
    names = []
    for sensor in sensors:
        model = sensor.measurement_model
        assert model is not None
        names.append(model.receiver_names)
    _, numbers = np.unique(np.array(names), return_inverse=True)
    return numbers.reshape(-1, 2)


def _diagonalise(row_receivers: Array, node_starts: Array) -> tuple[Array, csr_matrix]:
    """Return the eigenvalues (R) of every node's matrix, and the rotation (R, R) to its vectors.

    Where eigenvalues are equal, rounding would choose the vectors, and with tails the objective
    depends on that choice. A slight difference between the rows makes it instead.
    """
    counts, num_rows = np.diff(node_starts), len(row_receivers)
    eigenvalues = np.zeros(num_rows)
    rotation = csr_matrix((num_rows, num_rows))
    for count in np.unique(counts[counts > 0]).tolist():  # nodes of one size are done together
        rows = node_starts[:-1][counts == count, None] + np.arange(count)
        receivers = row_receivers[rows]
        # Two pairs get 1/2 for a receiver at the same end of both, and -1/2 at opposite ends.
        is_same = receivers[:, :, None, :, None] == receivers[:, None, :, None, :]
        matrices = np.einsum('kabij,ij->kab', is_same, [[0.5, -0.5], [-0.5, 0.5]])
        _, vectors = np.linalg.eigh(matrices + TIE_BREAK * np.diag(np.sqrt(np.arange(count))))
        eigenvalues[rows] = np.einsum('kai,kai->ki', vectors, matrices @ vectors)
        new_rows, old_rows = np.broadcast_arrays(rows[:, None, :], rows[:, :, None])
        rotation += csr_matrix(
            (vectors.ravel(), (new_rows.ravel(), old_rows.ravel())), (num_rows, num_rows))
    return eigenvalues, rotation
