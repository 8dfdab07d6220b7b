r"""Errors that pairs share through their receivers.

With a share :math:`s` of its variance from its two receivers, the errors of an object's delays in
one scan have the covariance :math:`\sigma^2 ((1 - s) I + s B B^T / 2)`, where :math:`B` is the
incidence matrix of the pairs. The tracker takes them as independent, and widens each until they
say together what their receivers do. The objective has the true covariance: it turns the delays
to its eigenvectors, along which their errors are independent.
"""
from collections.abc import Sequence
from typing import cast

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import coo_matrix, csr_matrix
from scipy.sparse.csgraph import connected_components

from ..batch.routing import Profile
from ..core.jit import Array
from ..models import TDOAMeasurementModel
from .parameters import Parameters
from .paths import Paths

LEAST_EIGENVALUE = 1e-6  # any less is a rounded zero
TIE_BREAK = 1e-7


def _ends(sensors: Sequence[Profile]) -> Array:
    """(pairs, 2): the numbers of their receivers."""
    names = [cast(TDOAMeasurementModel, sensor.measurement_model).receiver_names
             for sensor in sensors]
    return np.unique(np.array(names), return_inverse=True)[1].reshape(-1, 2)


def redundancy(sensors: Sequence[Profile], chances: ArrayLike) -> float:
    """How many times over the pairs that hear an object count a receiver's error.

    It is nearly half the mean eigenvalue of their graph's Laplacian: 6 for all the pairs of 12
    receivers. Each pair hears with one of the `chances`.
    """
    ends = _ends(sensors)
    count = ends.max() + 1
    graph = coo_matrix((np.ones(len(sensors)), ends.T), (count, count))
    rank = count - connected_components(graph, directed=False)[0]
    return float(max(1 + np.sum(chances) / rank - np.max(chances), 1))


def widening(share: float, redundancy: float) -> float:
    """The factor on the standard deviation of each pair's noise."""
    return float((1 - share + share * redundancy)**0.5)


class Sharing:
    """The paths' rows, turned at each node to the eigenvectors of its :math:`B B^T / 2`.

    Those with an eigenvalue of zero are sums of delays around *cycles* of pairs. They depend on
    neither the object's place nor the receivers' errors, so they are kept apart from the paths.
    """

    def __init__(self, paths: Paths, sensors: Sequence[Profile]) -> None:
        self.redundancy = redundancy(sensors, np.array([one.prob_detect for one in sensors]))
        starts = paths.arrays.detection_starts
        eigenvalues, rotation = _eigenvectors(_ends(sensors)[paths.sensors], starts)
        is_cycle = eigenvalues < LEAST_EIGENVALUE
        self.cycles = rotation[is_cycle] @ paths.residuals
        #: Of the other rows.
        self.eigenvalues, self.rotation = eigenvalues[~is_cycle], rotation[~is_cycle]
        self.arrays = paths.arrays._replace(
            detection_starts=np.append(0, np.cumsum(~is_cycle))[starts],
            row_starts=np.arange(len(self.eigenvalues) + 1),
            slopes=self.rotation @ paths.arrays.slopes)

    def log_cycles(self, parameters: Parameters, unshared: float, whole: float) -> float:
        """Their log density, less its constants, from the two variances of a pair's error.

        It has tails only if the pairs' own errors do. Those are over the `whole` noise, as the
        tracker's are, or slight faults in nearly exact cycles would give it enormous tails.
        """
        narrow = -(self.cycles**2 / unshared + np.log(unshared)) / 2
        if not parameters.tail_prob:
            return float(narrow.sum())
        variance = whole * parameters.tail_scale**2
        wide = -(self.cycles**2 / variance + np.log(variance)) / 2
        chance = min(parameters.tail_prob, 1 - 1e-12)
        mixed = np.logaddexp(np.log1p(-chance) + narrow, np.log(chance) + wide)
        return float(max(narrow.sum(), mixed.sum()))


def _eigenvectors(ends: Array, starts: Array) -> tuple[Array, csr_matrix]:
    """For rows with these receivers, in nodes with these starts. Each row gets one vector.

    Where eigenvalues are equal, rounding would choose the vectors, and with tails the objective
    depends on that choice. A slight difference between the rows makes it instead.
    """
    counts, size = np.diff(starts), len(ends)
    eigenvalues, rotation = np.zeros(size), csr_matrix((size, size))
    for count in np.unique(counts[counts > 0]).tolist():
        rows = starts[:-1][counts == count, None] + np.arange(count)
        is_same = ends[rows][:, :, None, :, None] == ends[rows][:, None, :, None, :]
        products = np.einsum('kabij,ij->kab', is_same, [[0.5, -0.5], [-0.5, 0.5]])
        _, vectors = np.linalg.eigh(products + TIE_BREAK * np.diag(np.sqrt(np.arange(count))))
        eigenvalues[rows] = np.einsum('kai,kai->ki', vectors, products @ vectors)
        new, old = np.broadcast_arrays(rows[:, None, :], rows[:, :, None])
        rotation += csr_matrix((vectors.ravel(), (new.ravel(), old.ravel())), (size, size))
    return eigenvalues, rotation
