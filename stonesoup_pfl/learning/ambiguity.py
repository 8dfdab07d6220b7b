r"""Find a second place that gives the same delays, as three receivers or a flat array leave.

Let a place :math:`x` have the ranges :math:`r_i` from receivers :math:`q_i`. Another,
:math:`x + s u`, has the same delays if its ranges are :math:`r_i + s w`. Squaring gives

.. math:: 2 \, (u \cdot (x - q_i) - w \, r_i) = s \, (w^2 - \lVert u \rVert^2)

So the left side must be the same for every receiver. That fixes the direction :math:`(u, w)`, and
then the step :math:`s`. In a flat array the direction is the normal, and the step is to the mirror
image. Shapes are for P places, each with M receivers on d axes.
"""
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dposv

from ..core.jit import Array
from ..core.linalg import TINY
from ..models import TDOAMeasurementModel

#: Of a second place's delays against the first's. With more, a single fix rules that place out.
MAX_CHI_SQUARE = 16.0
#: A second place is a separate peak if the tangents at the first overstate its chi-square by this
#: factor. Otherwise it lies on the first one's slope.
MIN_TANGENT_RATIO = 4.0
MIN_SQUARED_DISTANCE = 9.0  # within three standard deviations, two places count as one
MAX_STEPS = 6  # of Gauss-Newton. It starts near its answer, if there is one


def plane_normals(receivers: Array) -> Array:
    """Return the upward normal (P, d) of the plane that fits each set of receivers (P, M, d)."""
    offsets = receivers - receivers.mean(axis=1, keepdims=True)
    normals = _thinnest_directions(offsets)
    return np.where(normals[:, -1:] < 0, -normals, normals)


def heights(receivers: Array, places: Array) -> Array:
    """Return the height (P) of each place (P, d) over the plane of its receivers."""
    return np.sum((places - receivers.mean(axis=1)) * plane_normals(receivers), axis=1)


def second_roots(receivers: Array, places: Array) -> Array:
    """Return the other places (P, d), along the directions that best meet the condition above."""
    rays = places[:, None] - receivers
    terms = np.concatenate((rays, -np.linalg.norm(rays, axis=2, keepdims=True)), axis=2)
    mean = terms.mean(axis=1)
    directions = _thinnest_directions(terms - mean[:, None])  # (u, w), of unit length
    divisors = 2 * directions[:, -1]**2 - 1  # w^2 - |u|^2
    divisors[np.abs(divisors) < 1e-9] = 1e-9  # where the second place is at infinity
    steps = 2 * np.sum(mean * directions, axis=1) / divisors
    return places + steps[:, None] * directions[:, :-1]


def _thinnest_directions(offsets: Array) -> Array:
    """Return the unit vector along which each set of offsets (P, M, d) is smallest."""
    _, vectors = np.linalg.eigh(offsets.swapaxes(1, 2) @ offsets)
    return vectors[:, :, 0]


class SecondPlace(NamedTuple):
    place: Array
    is_distinct: bool  # or else it is within the error of the first place


class Geometry:
    """The receivers of some models, and the precision of the differences between their ranges."""

    def __init__(self, models: Iterable[TDOAMeasurementModel]) -> None:
        numbers: dict[tuple[float, ...], int] = {}  # of the receivers, by their positions
        range_variances = {}  # by each distinct set of receivers
        for model in models:
            members = [numbers.setdefault(tuple(position), len(numbers))
                       for position in model.receivers.tolist()]
            range_variances[tuple(sorted(members))] = (
                model.noise_covar.item(0) * model.propagation_speed**2 / 2)
        self.receivers = np.array(list(numbers))

        weights = 1 / np.array(list(range_variances.values()))
        incidence = np.zeros((len(range_variances), len(numbers)))
        for row, receiver_set in zip(incidence, range_variances):
            row[list(receiver_set)] = 1.0
        # Each set measures its receivers' ranges about their mean.
        of_means = (incidence.T * weights / incidence.sum(axis=1)) @ incidence
        self.precision = np.diag(weights @ incidence) - of_means

    def second_place(self, place: Array, covar: Array) -> SecondPlace | None:
        """Return another place that fits as well as this estimate does, if there is one."""
        place_precision = _inverse(covar)
        ranges, slopes = self._linearise(place)
        information = slopes.T @ self.precision @ slopes
        (root,) = second_roots(self.receivers[None], place[None])
        (normal,) = plane_normals(self.receivers[None])
        mirror_image = place - 2 * ((place - self.receivers.mean(axis=0)) @ normal) * normal

        nearby = None
        for start in (root, mirror_image):
            if _is_near(start - place, place_precision):
                nearby = SecondPlace(start, is_distinct=False)
                continue
            other, chi_square = self._descend(start, ranges)
            gap = other - place
            is_peak = gap @ information @ gap > MIN_TANGENT_RATIO * chi_square
            if chi_square < MAX_CHI_SQUARE and is_peak and not _is_near(gap, place_precision):
                return SecondPlace(other, is_distinct=True)
        return nearby

    def _linearise(self, place: Array) -> tuple[Array, Array]:
        """Return the ranges (M) of a place, and their slopes (M, d)."""
        rays = place - self.receivers
        ranges = np.sqrt(np.einsum('ma,ma->m', rays, rays)) + TINY
        return ranges, rays / ranges[:, None]

    def _descend(self, place: Array, target_ranges: Array) -> tuple[Array, float]:
        """Seek the delays of those ranges by Gauss-Newton. Return the place and its chi-square."""
        best_place, best_chi_square = place, np.inf
        for _ in range(MAX_STEPS):
            ranges, slopes = self._linearise(place)
            errors = target_ranges - ranges
            errors -= errors[0]  # only their differences count, and this keeps those digits
            chi_square = float(errors @ self.precision @ errors)
            if not chi_square < best_chi_square:  # which also stops at a NaN
                break
            best_place, best_chi_square = place, chi_square
            weighted = slopes.T @ self.precision
            place = place + _inverse(weighted @ slopes) @ (weighted @ errors)
        return best_place, best_chi_square


def _inverse(matrix: Array) -> Array:
    """Invert a positive semi-definite matrix. NumPy's functions take several times as long."""
    _, inverse, failure = dposv(matrix, np.eye(len(matrix)))
    return np.linalg.pinv(matrix, hermitian=True) if failure else inverse


def _is_near(gap: Array, precision: Array) -> bool:
    return bool(gap @ precision @ gap < MIN_SQUARED_DISTANCE)
