"""Exact association within small loops, where belief propagation is overconfident.

When two objects can each explain both of two detections, propagation all but commits to the
better assignment. Over many sensors and scans that locks in wrong ones.
"""
import numpy as np

from .association import sum_product
from .jit import Array, Index, compiled, in_place, inner

MOST_LOG_RATIO = 40.0  # a product of MOST_DETECTIONS larger ratios could overflow
MOST_DETECTIONS, USUAL_DETECTIONS = 16, 10  # in a loop that is solved
LEAST_SHARE = 1e-3  # of an object's best ratio: a weaker edge keeps its propagated message
LEAST_RATIO = 0.1  # the weakest edge that is ever solved


@in_place
def _root(parents: Array, node: int) -> int:
    while parents[node] != node:
        parents[node] = parents[parents[node]]
        node = parents[node]
    return node


@inner
def _chances_free(owners: Array, bits: Array, weights: Array,
                  size: Index) -> tuple[Array, Array]:
    """For each edge of a cluster, the chance that the other objects leave its detection free.

    Also, for each edge, the odds that some object of the cluster takes its detection.

    Edges are in order of `owners`, and `bits` mark their detections. Sums run over the subsets
    of the `size` detections that are taken: backward over the objects, and then forward.
    """
    later = np.ones((len(owners) + 1, 1 << size))  # row e: the objects from edge e's onward
    after = len(owners)
    for e in range(len(owners) - 1, -1, -1):
        if e + 1 < len(owners) and owners[e + 1] != owners[e]:
            after = e + 1
        for taken in range(1 << size):
            later[e, taken] = later[e + 1, taken] + (
                0.0 if taken & bits[e] else weights[e] * later[after, taken | bits[e]])

    chances, earlier, grown = np.empty(len(owners)), np.zeros(1 << size), np.zeros(1 << size)
    grown[0], after = 1.0, 0
    for e in range(len(owners)):
        if e == after:
            while after < len(owners) and owners[after] == owners[e]:
                after += 1
            for taken in range(1 << size):
                earlier[taken] = grown[taken]
        free = total = 0.0
        for taken in range(1 << size):
            total += earlier[taken] * later[after, taken]
            if not taken & bits[e]:
                free += earlier[taken] * later[after, taken | bits[e]]
                grown[taken | bits[e]] += weights[e] * earlier[taken]
        chances[e] = free / total
    odds = np.empty(len(owners))
    for e in range(len(owners)):
        held = free = 0.0
        for taken in range(1 << size):
            held += grown[taken] if taken & bits[e] else 0.0
            free += 0.0 if taken & bits[e] else grown[taken]
        odds[e] = held / free
    return chances, odds


@inner
def _solve_loops(objects: Array, detections: Array, log_ratios: Array, log_births: Array,
                 log_kappa: Array, log_iota: Array, most: Index) -> None:
    """Make the messages exact, in place, in each loop of strong edges on up to `most` detections.

    An object's best detection may go to another, so edges that are strong beside its second best
    matter too. They are added afterwards, since they may join clusters into one that is too large.
    """
    count = len(objects)
    best, second = np.full((2, objects[-1] + 1 if count else 0), np.log(LEAST_RATIO / LEAST_SHARE))
    for e in range(count):
        second[objects[e]] = max(second[objects[e]], min(best[objects[e]], log_ratios[e]))
        best[objects[e]] = max(best[objects[e]], log_ratios[e])
    strong = np.zeros(count, np.bool_)
    for beside, least in ((best, 0.0), (second, -np.inf)):
        added = False
        for e in range(count):
            floor = max(least, beside[objects[e]] + np.log(LEAST_SHARE))
            if log_ratios[e] > floor and not strong[e]:
                strong[e] = added = True
        if added:
            _solve(objects, detections, log_ratios, log_births, log_kappa, log_iota, most, strong)


@inner
def _solve(objects: Array, detections: Array, log_ratios: Array, log_births: Array,
           log_kappa: Array, log_iota: Array, most: int, strong: Array) -> None:
    """The weak edges around a cluster enter through the messages that they already have."""
    count, size, num_objects = len(objects), len(log_births), objects[-1] + 1
    parents, closing, loops = np.arange(size + num_objects), np.empty(count, np.int64), 0
    for e in range(count):
        if strong[e]:
            own, other = _root(parents, detections[e]), _root(parents, size + objects[e])
            parents[other], closing[loops] = own, detections[e]
            loops += own == other
    if not loops:
        return

    # What each object and detection has outside its cluster: a miss, clutter, and weak edges.
    missed, totals, unclaimed = np.ones(num_objects), np.ones(num_objects), np.empty(size)
    terms, claims, weak = np.empty(count), np.zeros(count), np.zeros(size)
    for e in range(count):
        terms[e] = np.exp(min(log_ratios[e] + log_kappa[e], 600.0))
        totals[objects[e]] += terms[e]
        missed[objects[e]] += 0.0 if strong[e] else terms[e]
    for e in range(count):
        if not strong[e]:
            claims[e] = np.exp(min(log_ratios[e], 600.0)) / max(totals[objects[e]] - terms[e], 1.0)
            weak[detections[e]] += claims[e]
    for m in range(size):
        unclaimed[m] = 1 + np.exp(min(log_births[m], 600.0)) + weak[m]

    solved = np.full(size, -1.0)  # the sum of the cluster's claims on each of its detections
    done, marks = np.zeros(len(parents), np.bool_), np.zeros(size, np.int64)
    edges, owners, bits = np.empty((3, count), np.int64)
    for loop in range(loops):
        root, found, members, highest = _root(parents, closing[loop]), 0, 0, 0.0
        for e in range(0 if done[root] else count):
            if strong[e] and _root(parents, detections[e]) == root:
                if not marks[detections[e]]:
                    marks[detections[e]], members = 1 << min(members, 62), members + 1
                edges[found], owners[found], bits[found] = e, objects[e], marks[detections[e]]
                highest = max(highest, log_ratios[e])
                terms[found] = (np.exp(log_ratios[e]) / missed[objects[e]]
                                / unclaimed[detections[e]])
                found += 1
        done[root] = True
        if 0 < members <= min(most, MOST_DETECTIONS) and highest < MOST_LOG_RATIO:
            chances, odds = _chances_free(owners[:found], bits, terms, np.int64(members))
            for i in range(found):
                m = detections[edges[i]]
                log_kappa[edges[i]] = np.log(chances[i] / unclaimed[m])
                solved[m] = unclaimed[m] * odds[i]
                log_iota[m] = -np.log1p(weak[m] + solved[m])
    for e in range(count):
        if not strong[e] and solved[detections[e]] >= 0:
            log_kappa[e] = -np.log(
                max(unclaimed[detections[e]] - claims[e], 1.0) + solved[detections[e]])


@compiled
def messages(objects: Array, detections: Array, log_ratios: Array, log_births: Array,
             tolerance: float, max_iterations: Index, most: Index) -> tuple[Array, Array]:
    """Those of `sum_product`, made exact in each loop on up to `most` detections."""
    log_kappa, log_iota = sum_product(
        objects, detections, log_ratios, log_births, tolerance, max_iterations)
    if len(objects) > 3 and most:
        _solve_loops(objects, detections, log_ratios, log_births, log_kappa, log_iota, most)
    return log_kappa, log_iota


@compiled
def log_free(objects: Array, detections: Array, log_ratios: Array, count: int) -> Array:
    """The log chance that the objects of these edges leave each of `count` detections."""
    return messages(objects, detections, log_ratios, np.full(count, -np.inf), 1e-2, np.int64(50),
                    np.int64(USUAL_DETECTIONS))[1]
