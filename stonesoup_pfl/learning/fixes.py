r"""Locate a ping from its arrivals, alone or with a track's help, and judge which are wrong.

All times are in metres of the signal's travel. An arrival :math:`a` at a receiver :math:`q` has
the residual :math:`r = a - t - \lVert x - q \rVert`, about a place :math:`x` and a time of
emission :math:`t`. That has the density

.. math:: (1 - p) \, N(r; 0, \sigma^2) + p \, \frac{\tau}{(\tau + r)^2} [r > 0] + \text{fault}(r)

The first term is a *direct* arrival. The second is an *echo*, which is only ever late. The third
is a rare *fault* of either sign. A ping's *fix* is its likeliest place, which is found by
reweighted least squares from several starts.

Shapes are for P pings, each with M arrivals, on d axes.
"""
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from ..core.jit import Array
from ..core.linalg import TINY
from .ambiguity import plane_normals, second_roots

ROOT_TWO_PI = np.sqrt(2 * np.pi)
#: From a poor start every arrival would look wrong. So a descent begins with a noise of this share
#: of the array's size, narrows it in steps, and ends with some steps at the true noise.
START_NOISE_SHARE = 0.1
NUM_NARROWING_STEPS = 12
NUM_FINAL_STEPS = 6
#: With 3 arrivals in 10 wrong, one of so many subsets of 5 is clean 99 times in 100.
NUM_SUBSETS = 24
MIN_SQUARED_DISTANCE = 25.0  # within five standard deviations, two places count as one
#: The log weight of a place that rests on too few arrivals. It wins only if there is no other.
LOG_NO_FIX = -100.0
MAX_ELEMENTS = 200_000  # of an array of arrivals from all starts, so that memory stays small

#: Takes receivers (K, M, d) and places (K, d). Returns the log of any further prior of each place.
Preference = Callable[[Array, Array], Array]


class ArrivalNoise(NamedTuple):
    std: float
    echo_prob: float = 0.0
    echo_delay: float = 1.0  # the median
    threshold: float = 4.0  # standard deviations, at which a fault is as likely as noise

    def densities(self, residuals: Array, inflation: Array | float = 1.0) -> tuple[Array, Array]:
        """Return the first term of the density above, and the sum of the other two."""
        std = self.std * inflation
        sizes = residuals / std
        direct = (1 - self.echo_prob) * np.exp(-sizes**2 / 2) / (ROOT_TWO_PI * std)
        # A fault's density is flat up to the threshold, and then falls as the inverse square.
        fault = (np.exp(-self.threshold**2 / 2) / (ROOT_TWO_PI * std)
                 / np.maximum(np.abs(sizes) / self.threshold, 1)**2)
        if not self.echo_prob:
            return direct, fault
        delay = self.echo_delay
        is_late = ndtr(sizes)  # as a probability, since the noise softens the edge at zero
        echo = is_late * delay / (delay + np.maximum(residuals, 0))**2
        return direct, fault + self.echo_prob * echo


class PlacePriors(NamedTuple):
    """A Gaussian prior for the place of each ping."""

    means: Array  # (P, d)
    precisions: Array  # (P, d, d)

    def take(self, chosen: Array) -> 'PlacePriors':
        return PlacePriors(self.means[chosen], self.precisions[chosen])


class Fixes(NamedTuple):
    places: Array  # (P, d)
    covars: Array  # (P, d, d)
    residuals: Array  # (P, M)
    weights: Array  # (P, M): the probability that each arrival is direct
    log_evidence: Array  # (P), with the place and the emission integrated out

    def take(self, chosen: Array) -> 'Fixes':
        return Fixes(*(field[chosen] for field in self))

    def put(self, chosen: Array, others: 'Fixes') -> None:
        for field, other_field in zip(self, others):
            field[chosen] = other_field

    @staticmethod
    def join(chunks: Sequence['Fixes']) -> 'Fixes':
        return Fixes(*(np.concatenate(fields) for fields in zip(*chunks)))

    def is_direct(self) -> Array:
        """Return a mask (P, M) of the arrivals that are more likely direct than not."""
        mask = self.weights > 0.5
        # Fewer than a fix needs can be made to fit any place, so they say nothing of the rest.
        mask[mask.sum(axis=1) <= self.places.shape[1]] = True
        return mask


class _Pings(NamedTuple):
    """All that is known of the pings to be located."""

    receivers: Array  # (P, M, d)
    arrivals: Array  # (P, M)
    priors: PlacePriors

    def take(self, chosen: Array) -> '_Pings':
        return _Pings(self.receivers[chosen], self.arrivals[chosen], self.priors.take(chosen))

    @property
    def array_sizes(self) -> Array:
        """The longest side (P) of the box around each ping's receivers."""
        return np.ptp(self.receivers, axis=1).max(axis=1)


def _no_preference(receivers: Array, places: Array) -> Array:
    return np.zeros(1)


def locate(receivers: Array, arrivals: Array, noise: ArrivalNoise, priors: PlacePriors,
           log_preference: Preference = _no_preference) -> tuple[Fixes, Fixes]:
    """Return the likeliest place of each ping, and the likeliest one apart from that.

    `receivers` is (P, M, d) and `arrivals` (P, M). Where there is no second place, its evidence is
    minus infinity.
    """
    pings = _Pings(receivers, arrivals, priors)
    count, num_arrivals = arrivals.shape
    chunk_size = max(MAX_ELEMENTS // (num_arrivals * NUM_SUBSETS), 1)
    bests, seconds = [], []
    for start in range(0, count, chunk_size):
        chunk = pings.take(np.arange(start, min(start + chunk_size, count)))
        best, second = _locate_chunk(chunk, noise, log_preference)
        bests.append(best)
        seconds.append(second)
    return Fixes.join(bests), Fixes.join(seconds)


def _locate_chunk(pings: _Pings, noise: ArrivalNoise,
                  log_preference: Preference) -> tuple[Fixes, Fixes]:
    count, num_arrivals, num_axes = pings.receivers.shape
    num_spare = num_arrivals - num_axes - 1
    inflations = np.maximum(START_NOISE_SHARE * pings.array_sizes / noise.std, 1)
    best, second = _best_two(pings, noise, log_preference, _usual_starts(pings), inflations)
    if num_spare == 0:  # then two places may fit exactly
        roots = second_roots(pings.receivers, best.places)
        starts = np.stack((best.places, second.places, roots), axis=1)
        return _best_two(pings, noise, log_preference, starts, np.ones(count))

    # One wrong arrival can trap a descent, so pings that have one start again from subsets.
    suspect = np.flatnonzero((best.weights < 0.5).any(axis=1))
    if len(suspect) and num_spare > 1:
        retried = pings.take(suspect)
        starts = np.concatenate((best.places[suspect, None], second.places[suspect, None],
                                 _subset_starts(retried)), axis=1)
        new_best, new_second = _best_two(
            retried, noise, log_preference, starts, np.ones(len(suspect)))
        best.put(suspect, new_best)
        second.put(suspect, new_second)
    return best, second


def _usual_starts(pings: _Pings) -> Array:
    """Return (P, 4, d): the prior's mean, the algebraic fix, and a place to each side.

    Those two are beside the receiver that heard first, since a flat array has a peak on each side.
    """
    receivers, arrivals, priors = pings
    aside = plane_normals(receivers) * pings.array_sizes[:, None] / 4
    nearest = receivers[np.arange(len(arrivals)), arrivals.argmin(axis=1)]
    algebraic = _algebraic_fix(receivers, arrivals)
    return np.stack((priors.means, algebraic, nearest + aside, nearest - aside), axis=1)


def _subset_starts(pings: _Pings) -> Array:
    """Return the algebraic fixes (P, NUM_SUBSETS or fewer, d) of random sets of d + 2 arrivals."""
    _, num_arrivals, num_axes = pings.receivers.shape
    orders = np.random.default_rng(0).random((NUM_SUBSETS, num_arrivals)).argsort(axis=1)
    subsets = np.unique(np.sort(orders[:, :num_axes + 2], axis=1), axis=0)
    return _algebraic_fix(pings.receivers[:, subsets], pings.arrivals[:, subsets])


def _algebraic_fix(receivers: Array, arrivals: Array) -> Array:
    """Solve the squared range equations by least squares.

    They are linear in the place, the emission and one further unknown, which centring removes.
    """
    centres = receivers.mean(axis=-2, keepdims=True)
    offsets = receivers - centres
    lags = arrivals - arrivals.mean(axis=-1, keepdims=True)
    design = np.concatenate((2 * offsets, -2 * lags[..., None]), axis=-1)
    targets = (offsets**2).sum(axis=-1) - lags**2
    normal = design.swapaxes(-1, -2) @ design
    # The damping settles the directions that a flat array leaves open.
    damping = 1e-9 * np.einsum('...aa->...', normal)[..., None, None] + TINY
    normal += damping * np.eye(normal.shape[-1])
    solution = np.linalg.solve(normal, design.swapaxes(-1, -2) @ targets[..., None])
    return centres[..., 0, :] + solution[..., :-1, 0]


def _best_two(pings: _Pings, noise: ArrivalNoise, log_preference: Preference, starts: Array,
              inflations: Array) -> tuple[Fixes, Fixes]:
    """Descend from all `starts` (P, S, d). Return each ping's best end, and the best elsewhere."""
    count, num_starts, num_axes = starts.shape
    owners = np.arange(count).repeat(num_starts)
    repeated = pings.take(owners)
    ends = _descend(repeated, noise, starts.reshape(-1, num_axes), inflations[owners])
    ends.log_evidence[:] += log_preference(repeated.receivers, ends.places)
    firsts = num_starts * np.arange(count)
    best = ends.take(firsts + ends.log_evidence.reshape(count, -1).argmax(axis=1))

    gaps = ends.places - best.places[owners]
    squared_distances = np.einsum('ka,kab,kb->k', gaps, np.linalg.inv(best.covars)[owners], gaps)
    is_elsewhere = squared_distances > MIN_SQUARED_DISTANCE
    others = ends._replace(log_evidence=np.where(is_elsewhere, ends.log_evidence, -np.inf))
    return best, others.take(firsts + others.log_evidence.reshape(count, -1).argmax(axis=1))


def _descend(pings: _Pings, noise: ArrivalNoise, places: Array, inflations: Array) -> Fixes:
    """Run reweighted least squares from one place for each ping.

    The unknowns are the place and then the emission. Each ping's noise starts at `inflations`
    times the true one, and narrows geometrically.
    """
    receivers, arrivals, priors = pings
    num_axes = receivers.shape[2]
    sizes = pings.array_sizes + noise.std
    centres = receivers.mean(axis=1)
    emissions = np.median(arrivals - np.linalg.norm(places[:, None] - receivers, axis=2), axis=1)
    powers = [0.0] * NUM_FINAL_STEPS  # of the inflation, in each step
    if (inflations > 1).any():
        powers = [1.0, 1.0, *np.linspace(1, 0, NUM_NARROWING_STEPS, endpoint=False), *powers]
    slopes = np.ones((*arrivals.shape, num_axes + 1))

    for step, power in enumerate(powers, 1):
        # Weigh each arrival by the probability that it is direct.
        rays = places[:, None] - receivers
        ranges = np.sqrt(np.einsum('kma,kma->km', rays, rays)) + 1e-9 * sizes[:, None]
        residuals = arrivals - emissions[:, None] - ranges
        inflation = inflations[:, None]**power
        direct, other = noise.densities(residuals, inflation)
        weights = direct / (direct + other + TINY)
        precisions = (weights + 1e-9) / (noise.std * inflation)**2

        slopes[..., :-1] = rays / ranges[..., None]
        weighted = slopes * precisions[..., None]
        normal = weighted.swapaxes(1, 2) @ slopes
        normal[:, :-1, :-1] += priors.precisions + _curvature(
            slopes[..., :-1], precisions * residuals / ranges)
        normal *= 1 + 1e-12 * np.eye(num_axes + 1)  # against rounding, where a range is left open
        if step == len(powers):  # the last step only evaluates the place that was reached
            break

        gradient = np.einsum('kma,km->ka', weighted, residuals)
        gradient[:, :-1] += np.einsum('kab,kb->ka', priors.precisions, priors.means - places)
        moves = np.linalg.solve(normal, gradient[..., None])[..., 0]
        # The tangents hold for only a part of the distance to the receivers.
        max_moves = (sizes + np.linalg.norm(places - centres, axis=1)) / 4
        moves /= np.maximum(np.linalg.norm(moves[:, :-1], axis=1) / max_moves, 1)[:, None]
        places = places + moves[:, :-1]
        emissions = emissions + moves[:, -1]

    log_evidence = np.log(direct + other + TINY).sum(axis=1) + _log_prior_mass(
        priors, places, normal)
    log_evidence[(weights > 0.5).sum(axis=1) <= num_axes] += LOG_NO_FIX
    return Fixes(places, np.linalg.inv(normal)[:, :-1, :-1], residuals, weights, log_evidence)


def _curvature(directions: Array, weights: Array) -> Array:
    """Return the Hessian's term that Gauss-Newton leaves out, with its eigenvalues made positive.

    It is the sum of w (I - u u') over the arrivals' `weights` w and `directions` u. Near a flat
    array's plane the slopes say nothing of the height, so there it is the only term.
    """
    outer_sum = (directions * weights[..., None]).swapaxes(1, 2) @ directions
    values, vectors = np.linalg.eigh(outer_sum)
    sizes = np.abs(values - weights.sum(axis=1, keepdims=True))
    return (vectors * sizes[:, None]) @ vectors.swapaxes(1, 2)


def _log_prior_mass(priors: PlacePriors, places: Array, normal: Array) -> Array:
    """Return the log of the prior density times the volume of each peak, by Laplace's method."""
    gaps = places - priors.means
    log_volume_ratios = np.linalg.slogdet(priors.precisions)[1] - np.linalg.slogdet(normal)[1]
    squared_distances = np.einsum('ka,kab,kb->k', gaps, priors.precisions, gaps)
    return (log_volume_ratios - squared_distances + np.log(2 * np.pi)) / 2
