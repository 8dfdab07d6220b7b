"""Exact association within small loops, where belief propagation is overconfident.

When two objects can each explain both of two detections, propagation all but commits to the
better assignment. Over many sensors and scans that locks in wrong ones.

An edge is *strong* if its ratio is not far below its object's best, and otherwise *weak*. A
*cluster* is a connected set of strong edges. If it has a loop and few detections, its messages are
replaced by exact sums over its assignments. The weak edges around it enter those sums through
the messages that they already have. A set of a cluster's detections is held as a bit mask.
"""
import numpy as np

from .association import sum_product
from .jit import Array, Index, compiled, in_place, inner

MAX_DETECTIONS = 16  # in a cluster that is solved, whatever is asked: each doubles the work
MAX_EXACT_LOG_RATIO = 40.0  # a product of MAX_DETECTIONS larger ratios could overflow
MAX_LOG_TERM = 600.0  # so that sums of terms cannot overflow
MIN_STRONG_SHARE = 1e-3  # of an object's best ratio: a weaker edge keeps its propagated message
MIN_STRONG_RATIO = 0.1  # the weakest edge that is ever solved
MIN_EDGES_IN_LOOP = 4  # two objects and two detections

#: The effort of `log_free`, which trades time against accuracy.
FREE_TOLERANCE = 1e-2
FREE_MAX_ITERATIONS = 50
FREE_MAX_DETECTIONS = 10


@in_place
def _root(parents: Array, node: int) -> int:
    """The node that stands for this one's cluster, in a union-find forest."""
    while parents[node] != node:
        parents[node] = parents[parents[node]]
        node = parents[node]
    return node


@inner
def _sum_assignments(objects: Array, bits: Array, weights: Array,
                     num_detections: Index) -> tuple[Array, Array]:
    """Sum over all assignments of one cluster, backward over its objects and then forward.

    Edges are in order of `objects`, and `bits` mark their detections. Returns, for each edge, the
    chance that the other objects leave its detection free, and the odds that any object uses it.
    """
    num_edges = len(objects)
    num_sets = 1 << num_detections
    # later[e, used] sums the assignments of edge e and onward that avoid the detections `used`.
    later = np.ones((num_edges + 1, num_sets))
    next_object = num_edges  # the first edge of the object after this one
    for e in range(num_edges - 1, -1, -1):
        if e + 1 < num_edges and objects[e + 1] != objects[e]:
            next_object = e + 1
        for used in range(num_sets):
            total = later[e + 1, used]
            if not used & bits[e]:
                total += weights[e] * later[next_object, used | bits[e]]
            later[e, used] = total

    # earlier[used] sums the assignments of the objects before this one that use just `used`.
    # `so_far` is the same, with this object's edges up to e.
    earlier, so_far = np.zeros(num_sets), np.zeros(num_sets)
    so_far[0] = 1.0
    prob_free = np.empty(num_edges)
    next_object = 0
    for e in range(num_edges):
        if e == next_object:
            while next_object < num_edges and objects[next_object] == objects[e]:
                next_object += 1
            for used in range(num_sets):
                earlier[used] = so_far[used]
        free = total = 0.0
        for used in range(num_sets):
            total += earlier[used] * later[next_object, used]
            if not used & bits[e]:
                free += earlier[used] * later[next_object, used | bits[e]]
                so_far[used | bits[e]] += weights[e] * earlier[used]
        prob_free[e] = free / total

    odds_used = np.empty(num_edges)
    for e in range(num_edges):
        in_use = free = 0.0
        for used in range(num_sets):
            if used & bits[e]:
                in_use += so_far[used]
            else:
                free += so_far[used]
        odds_used[e] = in_use / free
    return prob_free, odds_used


@inner
def _find_loops(objects: Array, detections: Array, is_strong: Array,
                num_detections: int) -> tuple[Array, Array]:
    """Join the strong edges into clusters. Returns their forest, and a detection in each loop.

    The forest's nodes are the detections, and then the objects.
    """
    parents = np.arange(num_detections + objects[-1] + 1)
    in_loops = np.empty(len(objects), np.int64)
    num_loops = 0
    for e in range(len(objects)):
        if is_strong[e]:
            detection_root = _root(parents, detections[e])
            object_root = _root(parents, num_detections + objects[e])
            if detection_root == object_root:
                in_loops[num_loops] = detections[e]
                num_loops += 1
            parents[object_root] = detection_root
    return parents, in_loops[:num_loops]


@inner
def _outside_weights(objects: Array, detections: Array, log_ratios: Array, log_births: Array,
                     log_kappa: Array, is_strong: Array) -> tuple[Array, Array, Array, Array]:
    """Weigh what each object and detection can do outside its cluster.

    Returns each object's weight of a miss or a weak edge; each detection's weight of clutter, a
    birth or a weak edge; each weak edge's message to its detection; and their sums by detection.
    """
    num_edges, num_objects, num_detections = len(objects), objects[-1] + 1, len(log_births)
    terms = np.empty(num_edges)
    totals, object_outside = np.ones(num_objects), np.ones(num_objects)
    for e in range(num_edges):
        terms[e] = np.exp(min(log_ratios[e] + log_kappa[e], MAX_LOG_TERM))
        totals[objects[e]] += terms[e]
        if not is_strong[e]:
            object_outside[objects[e]] += terms[e]
    weak_messages, weak_sums = np.zeros(num_edges), np.zeros(num_detections)
    for e in range(num_edges):
        if not is_strong[e]:
            other_terms = max(totals[objects[e]] - terms[e], 1.0)
            weak_messages[e] = np.exp(min(log_ratios[e], MAX_LOG_TERM)) / other_terms
            weak_sums[detections[e]] += weak_messages[e]
    detection_outside = np.empty(num_detections)
    for m in range(num_detections):
        detection_outside[m] = 1 + np.exp(min(log_births[m], MAX_LOG_TERM)) + weak_sums[m]
    return object_outside, detection_outside, weak_messages, weak_sums


@inner
def _solve_clusters(objects: Array, detections: Array, log_ratios: Array, log_births: Array,
                    log_kappa: Array, log_iota: Array, max_detections: int,
                    is_strong: Array) -> None:
    """Make the messages exact, in place, in each small cluster that has a loop."""
    num_edges, num_detections = len(objects), len(log_births)
    parents, in_loops = _find_loops(objects, detections, is_strong, num_detections)
    if len(in_loops) == 0:
        return
    object_outside, detection_outside, weak_messages, weak_sums = _outside_weights(
        objects, detections, log_ratios, log_births, log_kappa, is_strong)

    strong_sums = np.full(num_detections, -1.0)  # of the messages to a detection, once solved
    is_visited = np.zeros(len(parents), np.bool_)
    bit_of = np.zeros(num_detections, np.int64)
    edges, edge_objects, bits = np.empty((3, num_edges), np.int64)
    weights = np.empty(num_edges)
    for detection in in_loops:
        root = _root(parents, detection)
        if is_visited[root]:
            continue
        is_visited[root] = True
        size = num_bits = 0
        max_log_ratio = 0.0
        for e in range(num_edges):
            j, m = objects[e], detections[e]
            if is_strong[e] and _root(parents, m) == root:
                if bit_of[m] == 0:
                    bit_of[m] = 1 << min(num_bits, MAX_DETECTIONS)  # a larger one is not solved
                    num_bits += 1
                edges[size], edge_objects[size], bits[size] = e, j, bit_of[m]
                weights[size] = np.exp(log_ratios[e]) / object_outside[j] / detection_outside[m]
                max_log_ratio = max(max_log_ratio, log_ratios[e])
                size += 1
        if num_bits > min(max_detections, MAX_DETECTIONS) or max_log_ratio >= MAX_EXACT_LOG_RATIO:
            continue
        prob_free, odds_used = _sum_assignments(
            edge_objects[:size], bits, weights, np.int64(num_bits))
        for i in range(size):
            m = detections[edges[i]]
            log_kappa[edges[i]] = np.log(prob_free[i] / detection_outside[m])
            strong_sums[m] = detection_outside[m] * odds_used[i]
            log_iota[m] = -np.log1p(weak_sums[m] + strong_sums[m])

    # A solved detection has a new message for its weak edges too.
    for e in range(num_edges):
        m = detections[e]
        if not is_strong[e] and strong_sums[m] >= 0:
            other_outside = max(detection_outside[m] - weak_messages[e], 1.0)
            log_kappa[e] = -np.log(other_outside + strong_sums[m])


@inner
def _solve_loops(objects: Array, detections: Array, log_ratios: Array, log_births: Array,
                 log_kappa: Array, log_iota: Array, max_detections: Index) -> None:
    """Choose the strong edges, and solve their clusters, in two rounds.

    The first takes the edges that beat a miss, and are strong beside their object's best. But that
    best detection may go to another, so edges that are strong beside the second best matter too.
    They come afterwards, since they may join clusters into one that is too large to solve.
    """
    log_share = np.log(MIN_STRONG_SHARE)
    best, second_best = np.full((2, objects[-1] + 1), np.log(MIN_STRONG_RATIO / MIN_STRONG_SHARE))
    for e in range(len(objects)):
        j = objects[e]
        second_best[j] = max(second_best[j], min(best[j], log_ratios[e]))
        best[j] = max(best[j], log_ratios[e])
    is_strong = np.zeros(len(objects), np.bool_)
    for reference, min_log_ratio in ((best, 0.0), (second_best, -np.inf)):
        any_added = False
        for e in range(len(objects)):
            threshold = max(min_log_ratio, reference[objects[e]] + log_share)
            if log_ratios[e] > threshold and not is_strong[e]:
                is_strong[e] = True
                any_added = True
        if any_added:
            _solve_clusters(objects, detections, log_ratios, log_births, log_kappa, log_iota,
                            max_detections, is_strong)


@compiled
def messages(objects: Array, detections: Array, log_ratios: Array, log_births: Array,
             tolerance: float, max_iterations: Index,
             max_detections: Index) -> tuple[Array, Array]:
    """Return the messages of `sum_product`, made exact in clusters of up to `max_detections`."""
    log_kappa, log_iota = sum_product(
        objects, detections, log_ratios, log_births, tolerance, max_iterations)
    if len(objects) >= MIN_EDGES_IN_LOOP and max_detections > 0:
        _solve_loops(
            objects, detections, log_ratios, log_births, log_kappa, log_iota, max_detections)
    return log_kappa, log_iota


@compiled
def log_free(objects: Array, detections: Array, log_ratios: Array, count: int) -> Array:
    """The log chance that the objects of these edges leave each of `count` detections free."""
    no_births = np.full(count, -np.inf)
    return messages(objects, detections, log_ratios, no_births, FREE_TOLERANCE,
                    np.int64(FREE_MAX_ITERATIONS), np.int64(FREE_MAX_DETECTIONS))[1]
