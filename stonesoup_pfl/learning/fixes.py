r"""Locate a ping from its arrivals, alone or with a track's help, and judge which are wrong.

All times are in metres of the signal's travel. An arrival's residual, about a place :math:`x` and
a time of emission :math:`t`, is :math:`r = a - t - \lVert x - q \rVert`. It has the density

.. math:: (1 - p) \, N(r; 0, \sigma^2) + p \, \frac{\tau}{(\tau + r)^2} [r > 0] + \text{wrong}(r)

The second term is an echo, which is only ever late. The third is a rare fault of either sign. The
likeliest place is found by reweighted least squares, from several starts.
"""
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from ..core.jit import Array
from .ambiguity import normals, second_roots

ROOT_TWO_PI = np.sqrt(2 * np.pi)
#: A descent begins with a noise of this share of the array's size, and narrows it in steps.
FIRST_WIDTH = 0.1
NUM_NARROWING_STEPS, NUM_FINAL_STEPS = 12, 6
#: With 3 arrivals in 10 wrong, one of so many subsets of 5 is clean 99 times in 100.
NUM_SUBSETS = 24
LEAST_SQUARED_DISTANCE = 25.0  # between two places that count as different
#: For a place that rests on too few arrivals to be a fix. It is kept only if there is no other.
LOG_NO_FIX = -100.0
MOST_ELEMENTS = 200_000  # of an array of arrivals from all starts, so that memory stays small

#: From the receivers (K, M, d) and places (K, d): what else is known of each, as a log chance.
Preference = Callable[[Array, Array], Array]


class ArrivalNoise(NamedTuple):
    std: float
    echo_prob: float = 0.0
    echo_delay: float = 1.0  # the median
    threshold: float = 4.0  # standard deviations, at which a fault is as likely as noise

    def densities(self, residuals: Array, widths: Array | float = 1.0) -> tuple[Array, Array]:
        """Of a direct arrival and of any other, each with its chance. `widths` widen the noise."""
        std = self.std * widths
        sizes = residuals / std
        direct = (1 - self.echo_prob) * np.exp(-sizes**2 / 2) / (ROOT_TWO_PI * std)
        other = (np.exp(-self.threshold**2 / 2) / (ROOT_TWO_PI * std)
                 / np.maximum(np.abs(sizes) / self.threshold, 1)**2)
        if self.echo_prob:
            other = other + self.echo_prob * self.echo_density(residuals, std)
        return direct, other

    def echo_density(self, residuals: Array, std: Array | float) -> Array:
        """The noise blurs its edge at zero."""
        delay = self.echo_delay
        return ndtr(residuals / std) * delay / (delay + np.maximum(residuals, 0))**2


class Priors(NamedTuple):
    """A Gaussian for the place of each ping."""

    means: Array  # (P, d)
    precisions: Array  # (P, d, d)

    def take(self, chosen: Array) -> 'Priors':
        return Priors(self.means[chosen], self.precisions[chosen])


class Fixes(NamedTuple):
    """Of P pings, each with the same number M of arrivals."""

    places: Array  # (P, d)
    covars: Array  # (P, d, d)
    residuals: Array  # (P, M)
    weights: Array  # (P, M): the chance that each arrival is direct
    log_evidence: Array  # (P), with the place and the emission integrated out

    def take(self, chosen: Array) -> 'Fixes':
        return Fixes(*(field[chosen] for field in self))

    def kept(self) -> Array:
        """(P, M): the arrivals that are more likely direct than not."""
        kept = self.weights > 0.5
        # Fewer than a fix needs can be made to fit any place, so they say nothing of the rest.
        kept[kept.sum(axis=1) <= self.places.shape[1]] = True
        return kept


def locate(receivers: Array, arrivals: Array, noise: ArrivalNoise, priors: Priors,
           log_preference: Preference = lambda *_: np.zeros(1)) -> tuple[Fixes, Fixes]:
    """The likeliest place of each ping, and the likeliest one apart from that.

    `receivers` is (P, M, d) and `arrivals` (P, M). Where there is no second place, its evidence is
    minus infinity.
    """
    count, num_arrivals, _ = receivers.shape
    step = max(MOST_ELEMENTS // (num_arrivals * NUM_SUBSETS), 1)
    chunks = [np.arange(start, min(start + step, count)) for start in range(0, count, step)]
    found = [_locate(receivers[rows], arrivals[rows], noise, priors.take(rows), log_preference)
             for rows in chunks]
    best, second = (Fixes(*map(np.concatenate, zip(*fixes))) for fixes in zip(*found))
    return best, second


def _locate(receivers: Array, arrivals: Array, noise: ArrivalNoise, priors: Priors,
            log_preference: Preference) -> tuple[Fixes, Fixes]:
    size = np.ptp(receivers, axis=1).max(axis=1)
    widths = np.maximum(FIRST_WIDTH * size / noise.std, 1)
    starts = np.stack(list(_usual_starts(receivers, arrivals, priors)), axis=1)
    best, second = _best_two(receivers, arrivals, noise, priors, log_preference, starts, widths)
    if receivers.shape[1] == receivers.shape[2] + 1:  # with none to spare, two places may fit
        starts = np.stack((best.places, second.places, second_roots(receivers, best.places)), 1)
        return _best_two(receivers, arrivals, noise, priors, log_preference, starts,
                         np.ones(len(arrivals)))
    # One wrong arrival can trap a descent, so those that have one start again from subsets.
    again = np.flatnonzero((best.weights < 0.5).any(axis=1))
    if len(again) and receivers.shape[1] > receivers.shape[2] + 2:
        starts = np.concatenate((best.places[again, None], second.places[again, None],
                                 _subset_starts(receivers[again], arrivals[again])), axis=1)
        found = _best_two(receivers[again], arrivals[again], noise, priors.take(again),
                          log_preference, starts, np.ones(len(again)))
        for old, new in zip((*best, *second), (*found[0], *found[1])):
            old[again] = new
    return best, second


def _usual_starts(receivers: Array, arrivals: Array, priors: Priors) -> Iterator[Array]:
    """The prior's mean, the algebraic solution, and a place to each side of a flat array."""
    yield priors.means
    yield _algebraic(receivers, arrivals)
    aside = normals(receivers) * np.ptp(receivers, axis=1).max(axis=1)[:, None] / 4
    nearest = receivers[np.arange(len(arrivals)), arrivals.argmin(axis=1)]
    yield nearest + aside
    yield nearest - aside


def _subset_starts(receivers: Array, arrivals: Array) -> Array:
    """(P, NUM_SUBSETS or fewer, d)."""
    _, num_arrivals, num_axes = receivers.shape
    orders = np.random.default_rng(0).random((NUM_SUBSETS, num_arrivals)).argsort(axis=1)
    subsets = np.unique(np.sort(orders[:, :num_axes + 2], axis=1), axis=0)
    return _algebraic(receivers[:, subsets], arrivals[:, subsets])


def _algebraic(receivers: Array, arrivals: Array) -> Array:
    """The squared equations are linear in the place, the emission, and one further unknown."""
    centres = receivers.mean(axis=-2, keepdims=True)
    offsets, lags = receivers - centres, arrivals - arrivals.mean(axis=-1, keepdims=True)
    design = np.concatenate((2 * offsets, -2 * lags[..., None]), axis=-1)
    targets = (offsets**2).sum(axis=-1) - lags**2
    normal = design.swapaxes(-1, -2) @ design
    # The damping settles the directions that a flat array leaves open.
    normal += (1e-9 * np.einsum('...aa->...', normal)[..., None, None] + 1e-300) * np.eye(
        normal.shape[-1])
    solution = np.linalg.solve(normal, design.swapaxes(-1, -2) @ targets[..., None])
    return centres[..., 0, :] + solution[..., :-1, 0]


def _best_two(receivers: Array, arrivals: Array, noise: ArrivalNoise, priors: Priors,
              log_preference: Preference, starts: Array, widths: Array) -> tuple[Fixes, Fixes]:
    count, num_starts, num_axes = starts.shape
    pings = np.arange(count).repeat(num_starts)
    found = _descend(receivers[pings], arrivals[pings], noise, priors.take(pings),
                     starts.reshape(-1, num_axes), widths[pings])
    found.log_evidence[:] += log_preference(receivers[pings], found.places)
    firsts = num_starts * np.arange(count)
    best = found.take(firsts + found.log_evidence.reshape(count, -1).argmax(axis=1))
    gaps = found.places - best.places[pings]
    distances = np.einsum('ka,kab,kb->k', gaps, np.linalg.inv(best.covars)[pings], gaps)
    others = found._replace(
        log_evidence=np.where(distances > LEAST_SQUARED_DISTANCE, found.log_evidence, -np.inf))
    return best, others.take(firsts + others.log_evidence.reshape(count, -1).argmax(axis=1))


def _bending(directions: Array, pulls: Array) -> Array:
    """The size of the term that tangents leave out. Near a flat array's plane, it is all."""
    along = (directions * pulls[..., None]).swapaxes(1, 2) @ directions
    values, vectors = np.linalg.eigh(along)
    sizes = np.abs(values - pulls.sum(axis=1, keepdims=True))
    return (vectors * sizes[:, None]) @ vectors.swapaxes(1, 2)


def _descend(receivers: Array, arrivals: Array, noise: ArrivalNoise, priors: Priors, places: Array,
             widths: Array) -> Fixes:
    """From one start for each ping, with the noise narrowing from `widths` times its own."""
    count, _, num_axes = receivers.shape
    size = np.ptp(receivers, axis=1).max(axis=1) + noise.std
    centres = receivers.mean(axis=1)
    emissions = np.median(arrivals - np.linalg.norm(places[:, None] - receivers, axis=2), axis=1)
    powers = [0.0] * NUM_FINAL_STEPS
    if (widths > 1).any():
        powers = [1.0, 1.0, *np.linspace(1, 0, NUM_NARROWING_STEPS, endpoint=False), *powers]
    slopes = np.ones((*arrivals.shape, num_axes + 1))
    for step, power in enumerate(powers, 1):
        rays = places[:, None] - receivers
        distances = np.sqrt(np.einsum('kma,kma->km', rays, rays)) + 1e-9 * size[:, None]
        residuals = arrivals - emissions[:, None] - distances
        factors = widths[:, None]**power
        direct, other = noise.densities(residuals, factors)
        weights = direct / (direct + other + 1e-300)
        slopes[..., :-1] = rays / distances[..., None]
        precisions = (weights + 1e-9) / (noise.std * factors)**2
        weighted = slopes * precisions[..., None]
        normal = weighted.swapaxes(1, 2) @ slopes
        normal[:, :-1, :-1] += priors.precisions + _bending(
            slopes[..., :-1], precisions * residuals / distances)
        normal *= 1 + 1e-12 * np.eye(num_axes + 1)  # against rounding, where a range is left open
        if step == len(powers):
            break
        pull = np.einsum('kma,km->ka', weighted, residuals)
        pull[:, :-1] += np.einsum('kab,kb->ka', priors.precisions, priors.means - places)
        moves = np.linalg.solve(normal, pull[..., None])[..., 0]
        # The tangents hold for only a part of the distance to the receivers.
        reach = (size + np.linalg.norm(places - centres, axis=1)) / 4
        moves /= np.maximum(np.linalg.norm(moves[:, :-1], axis=1) / reach, 1)[:, None]
        places, emissions = places + moves[:, :-1], emissions + moves[:, -1]
    gaps = places - priors.means
    log_evidence = np.log(direct + other + 1e-300).sum(axis=1) + (
        np.linalg.slogdet(priors.precisions)[1] - np.linalg.slogdet(normal)[1]
        - np.einsum('ka,kab,kb->k', gaps, priors.precisions, gaps) + np.log(2 * np.pi)) / 2
    log_evidence[(weights > 0.5).sum(axis=1) <= num_axes] += LOG_NO_FIX
    return Fixes(places, np.linalg.inv(normal)[:, :-1, :-1], residuals, weights, log_evidence)
