r"""A second place that gives the same delays, as three receivers or a flat array leave.

Let a place :math:`x` have the ranges :math:`r_i` from receivers :math:`q_i`. Another,
:math:`x + s u`, has the same delays if its ranges are :math:`r_i + s w`. Squaring gives

.. math:: 2 \, (u \cdot (x - q_i) - w \, r_i) = s \, (w^2 - \lVert u \rVert^2)

So the left side must be the same for every receiver. That fixes the direction :math:`(u, w)`, and
then the step :math:`s`. In a flat array it is the normal, and the step is to the mirror image.
"""
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dposv

from ..core.jit import Array
from ..models import TDOAMeasurementModel

#: Of the delays of one fix, in variances. A place that misses by more is ruled out by any one.
MOST_MISFIT = 16.0
#: A second place is a peak of its own if tangents would make its misfit this much larger.
LEAST_BEND = 4.0
NUM_STEPS = 6


def normals(receivers: Array) -> Array:
    """(P, d): to the plane that fits each set of receivers (P, M, d). They point upward."""
    offsets = receivers - receivers.mean(axis=1, keepdims=True)
    thinnest = np.linalg.eigh(offsets.swapaxes(1, 2) @ offsets)[1][:, :, 0]
    return np.where(thinnest[:, -1:] < 0, -thinnest, thinnest)


def heights(receivers: Array, places: Array) -> Array:
    """(P): of places (P, d), over that plane."""
    return np.sum((places - receivers.mean(axis=1)) * normals(receivers), axis=1)


def second_roots(receivers: Array, places: Array) -> Array:
    """(P, d): along the direction that comes nearest to the condition above."""
    rays = places[:, None] - receivers
    terms = np.concatenate((rays, -np.linalg.norm(rays, axis=2, keepdims=True)), axis=2)
    mean = terms.mean(axis=1)
    spread = terms - mean[:, None]
    directions = np.linalg.eigh(spread.swapaxes(1, 2) @ spread)[1][:, :, 0]
    bends = 2 * directions[:, -1]**2 - 1
    bends[np.abs(bends) < 1e-9] = 1e-9  # where the second place is at infinity
    steps = 2 * np.sum(mean * directions, axis=1) / bends
    return places + steps[:, None] * directions[:, :-1]


class Rival(NamedTuple):
    place: Array
    is_distinct: bool  # or else it is within the error of the first place


class Geometry:
    """The receivers of some models, and how closely they measure the differences of ranges."""

    def __init__(self, models: Iterable[TDOAMeasurementModel]) -> None:
        numbers: dict[tuple[float, ...], int] = {}
        variances = {}
        for model in models:
            members = [numbers.setdefault(tuple(place), len(numbers))
                       for place in model.receivers.tolist()]
            variances[tuple(sorted(members))] = (
                model.noise_covar.item(0) * model.propagation_speed**2 / 2)
        self.receivers = np.array(list(numbers))
        # Each model's precision is that of its receivers' ranges about their mean.
        weights = 1 / np.array(list(variances.values()))
        uses = np.zeros((len(variances), len(numbers)))
        for row, used in zip(uses, variances):
            row[list(used)] = 1.0
        self.precision = np.diag(weights @ uses) - (uses.T * weights / uses.sum(axis=1)) @ uses

    def rival(self, place: Array, covar: Array) -> Rival | None:
        """Another place that fits as well as an estimate with that covariance, if there is one."""
        receivers, inverse = self.receivers[None], _inverse(covar)
        (normal,) = normals(receivers)
        mirrored = place - 2 * ((place - self.receivers.mean(axis=0)) @ normal) * normal
        ranges, slopes = self._linearise(place)
        information, near = slopes.T @ self.precision @ slopes, None
        for start in (second_roots(receivers, place[None])[0], mirrored):
            if _is_within(start - place, inverse):
                near = Rival(start, is_distinct=False)
                continue
            other, misfit = self._descend(start, ranges)
            gap = other - place
            is_a_peak = gap @ information @ gap > LEAST_BEND * misfit
            if misfit < MOST_MISFIT and is_a_peak and not _is_within(gap, inverse):
                return Rival(other, is_distinct=True)
        return near

    def _linearise(self, place: Array) -> tuple[Array, Array]:
        rays = place - self.receivers
        ranges = np.sqrt(np.einsum('ma,ma->m', rays, rays)) + 1e-300
        return ranges, rays / ranges[:, None]

    def _descend(self, place: Array, wanted: Array) -> tuple[Array, float]:
        """By Gauss-Newton, toward the differences of the `wanted` ranges. Also its misfit."""
        best, least = place, np.inf
        for _ in range(NUM_STEPS):
            ranges, slopes = self._linearise(place)
            errors = wanted - ranges
            errors -= errors[0]  # only their differences count, and this keeps those digits
            misfit = float(errors @ self.precision @ errors)
            if not misfit < least:
                break
            best, least = place, misfit
            weighted = slopes.T @ self.precision
            place = place + _inverse(weighted @ slopes) @ (weighted @ errors)
        return best, least


def _inverse(matrix: Array) -> Array:
    """Of a positive semi-definite matrix. NumPy's functions take several times as long."""
    _, inverse, failure = dposv(matrix, np.eye(len(matrix)))
    return np.linalg.pinv(matrix, hermitian=True) if failure else inverse


def _is_within(gap: Array, precision: Array) -> bool:
    """Of three standard deviations."""
    return bool(gap @ precision @ gap < 9)
