"""A rival explanation of the detections about a track.

Candidates are the tracks there, and every other object that a search can find from their
detections. The best set of them, with no detection used twice, is a small integer programme.
"""
import datetime
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, milp
from scipy.sparse import csc_array

from .._angles import Angles
from ..core.jit import Array
from .beliefs import Beliefs
from .candidates import Block
from .challenges import UNKNOWN_AUDIBILITY, Rival
from .distances import squared_distances
from .explanation import pairs_of
from .hits import Hits, log_free, reports_of, taken_by
from .motion import Mover, Predicting
from .pairs import expand
from .search import PROB_GATE, Accounts, Search, Seeds

REACH = 100.0  # in a track's standard deviations, how far its true object is sought
UNREAD_REACH = 6.0  # the same, on axes that no sensor reads
DOUBT = 2.0  # widens the tracks themselves in that search
APART = 25.0  # squared distance from every track, which would find a nearer place by itself
SAME = 4.0  # divergence within which two rivals are one
MOST_TRACKS, MOST_RIVALS = 12, 50
SEEDS = 11  # most pairs of detections of one track
PLACES = 10  # that are kept for each seed
DOUBTED = 3.0  # the detections of a track that is trusted less than this seed the search
BENEFIT = 6.0  # of the doubt: one scan says little, so a set this far behind is still proposed
FIRST_SCORE = -2.0  # of a rival to tracks that have earned no trust
MOST_NODES = 25  # of the programme's search, which bounds its time


class Edges(NamedTuple):
    """What a candidate gains by taking a detection in place of a miss, in log score."""

    candidates: Array
    reports: Array
    detections: Array
    gains: Array


def _read_axes(hits: Sequence[Hits]) -> list[int]:
    return sorted({axis for own in hits for model in own.report.models
                   for axis in model.axes.tolist()})


def neighbours(tracks: Beliefs, label: int, hits: Sequence[Hits]) -> Beliefs:
    """The tracks within reach of one, and that one."""
    (means, covars), own = tracks.moments(), tracks.labels.searchsorted(label)
    (distances,) = squared_distances(
        means, means[[own]], covars[[own]], tracks.angles, _read_axes(hits))
    distances[own] = -1
    return tracks.select((distances < (3 * REACH)**2)
                         & (distances.argsort(kind='stable').argsort() < MOST_TRACKS))


def _priors(tracks: Beliefs, label: int, trust: Array, axes: list[int]) -> Beliefs:
    """The tracks, and then the intensity of one object somewhere about one of them."""
    (means, covars), own = tracks.moments(), tracks.labels.searchsorted(label)
    wide = np.diag(UNREAD_REACH**2 * covars.diagonal(0, 1, 2).min(axis=0))
    read = np.ix_(axes, axes)
    wide[read] = REACH**2 * covars[own][read]
    # At these odds a track ties with a new object in its very place, but for its trust.
    held = tracks._replace(covars=DOUBT**2 * tracks.covars,
                           log_odds=trust - len(axes) * np.log(REACH / DOUBT))
    priors = Beliefs.join([held, Beliefs.of_one(np.ones(1), means[[own]], wide[None])._replace(
        audibility=tracks.audibility[:1], log_odds=np.zeros(1))])
    return priors._replace(audibility=np.full(priors.audibility.shape, UNKNOWN_AUDIBILITY))


def _candidates(found: Accounts, num_tracks: int, axes: list[int], angles: Angles) -> Accounts:
    """The best account of each track, and then the likeliest others that lie apart."""
    held = found.take(np.flatnonzero(found.groups < num_tracks))
    held = held.distinct(held.groups, 1, 0.0)
    others = found.take(np.flatnonzero((found.groups >= num_tracks) & (found.scores > 0)))
    distances = squared_distances(others.means, held.means, held.covars, angles, axes)
    others = others.take(np.flatnonzero((distances > APART).all(axis=0)))
    others = others.distinct(np.zeros_like(others.groups), MOST_RIVALS, SAME)
    return Accounts._make(map(np.concatenate, zip(held, others)))


def _edges(objects: Beliefs, search: Search) -> tuple[Array, Edges]:
    """Each candidate's log score if every report missed it, and its edges. It stays in place."""
    scores, parts = objects.log_odds.copy(), []
    for number, report in enumerate(search.reports):
        best = np.zeros(objects.count)
        for part, model in enumerate(report.models):
            there = search.mover.to(objects, report.parts[part].timestamp)
            block = Block.gated(report, report.family([part]), there.means, there.covars,
                                expand(model, there.means, there.covars), there.weights,
                                there.audibility, PROB_GATE)
            miss = there.weights * report.chances(
                report.prob_detect(there.means, there.covars), there.audibility).miss
            gains = (block.log_priors + block.log_evidence - np.log(miss)[block.kernels]
                     + search.log_free[number][block.detections])
            np.maximum.at(best, block.kernels, gains)
            parts.append([column[gains > 0] for column in (
                block.kernels, np.full(len(gains), number), block.detections, gains)])
        scores -= best
    return scores, Edges._make(map(np.concatenate, zip(*parts)))


def best_set(scores: Array, edges: Edges, are_new: Array) -> Array:
    """Which candidates to choose, for the highest sum of their scores and their edges' gains.

    A chosen candidate takes at most one detection of a report, and none is taken twice. There are
    no more of them than of tracks, and a set with two new ones gains the `BENEFIT`.
    """
    size, count = len(scores), len(edges.gains)
    if not count:
        return ~are_new
    slots, slot_of = np.unique(edges.reports * size + edges.candidates, return_inverse=True)
    used, use_of = np.unique(edges.detections * (edges.reports.max() + 1) + edges.reports,
                             return_inverse=True)

    # The variables: each candidate is chosen, two new ones are, and each edge is used.
    own, last = size + 1 + np.arange(count), len(slots) + len(used)
    rows, columns, entries = zip(
        (np.arange(len(slots)), slots % size, -1.0), (slot_of, own, 1.0),
        (len(slots) + use_of, own, 1.0), ([last] * size, np.arange(size), 1.0),
        ([last + 1] * are_new.sum(), np.flatnonzero(are_new), -1.0), ([last + 1], [size], 2.0))
    matrix = csc_array((np.repeat(entries, list(map(len, rows))),
                        (np.concatenate(rows).astype(np.int32),
                         np.concatenate(columns).astype(np.int32))))
    limits = np.concatenate((np.zeros(len(slots)), np.ones(len(used)), [np.sum(~are_new), 0]))
    found = _branch_and_bound(np.concatenate((scores, [BENEFIT], edges.gains)),
                              LinearConstraint(matrix, ub=limits), size + 1)
    return ~are_new if found is None else found[:size] > 0.5


def _branch_and_bound(values: Array, constraint: LinearConstraint, num_whole: int) -> Array | None:
    """The best variables from 0 to 1, of which the first are whole. It goes depth first.

    SciPy's own search for whole numbers can print to standard output, and may take seconds.
    """
    stack, best, found = [(np.zeros(len(values)), np.ones(len(values)), np.inf)], -np.inf, None
    for _ in range(MOST_NODES):
        stack = [node for node in stack if node[2] > best + 1e-6]
        if not stack:
            break
        low, high, _ = stack.pop()
        result = milp(-values, bounds=Bounds(low, high), constraints=constraint,
                      options={'presolve': False})
        if result.x is None or -result.fun <= best:
            continue
        parts = result.x[:num_whole] * (result.x[:num_whole] < 1 - 1e-6)
        if parts.max() < 1e-6:
            best, found = -result.fun, result.x
        else:
            branch = np.arange(len(values)) == parts.argmax()
            stack += [(low, high * ~branch, -result.fun), (low + branch, high, -result.fun)]
    return found


def propose(tracks: Beliefs, label: int, trust: Array, others: Array, hits: Sequence[Hits],
            time: datetime.datetime, predictor: Predicting) -> Rival | None:
    """A rival to some of the tracks, if one explains the reports better, or nearly as well.

    `trust` has the log odds by which each track is preferred. `others` keep their claims.
    """
    reports, axes = reports_of(hits), _read_axes(hits)
    pairs = pairs_of(taken_by(tracks.labels[trust < DOUBTED], reports, hits), SEEDS)
    if not len(pairs):
        return None
    count = len(tracks.weights)
    seeds = Seeds(np.minimum(np.arange(count + len(pairs)), count),
                  np.concatenate((np.full((count, len(reports)), -1), pairs)),
                  np.append(np.arange(tracks.count).repeat(tracks.sizes),
                            tracks.count + np.arange(len(pairs))))
    search = Search(reports, log_free(hits, others), Mover(predictor), 4 * PLACES, PLACES)
    try:
        with np.errstate(all='ignore'):
            found = search.run(_priors(tracks, label, trust, axes), seeds, time)
    except (ArithmeticError, ValueError):  # so far from the tracks is outside a model's domain
        return None
    found = _candidates(found, tracks.count, axes, tracks.angles)
    are_new = found.groups >= tracks.count
    if not are_new.any():
        return None
    objects = found.as_objects(time, tracks.angles)
    chosen = best_set(*_edges(objects, search), are_new)
    if not (chosen & are_new).any():
        return None
    ousted = np.delete(np.arange(tracks.count), found.groups[chosen & ~are_new])
    return Rival(tracks.labels[ousted], objects.select(chosen & are_new),
                 FIRST_SCORE - float(trust[ousted].max()))
