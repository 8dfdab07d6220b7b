"""Sum-product data association (Williams and Lau, 2014) on a sparse graph.

An edge joins an object to a detection that it may have caused. Edges are in order of object.

The names are the paper's. An edge's *ratio* is beta(m) / beta(0): the weight of its object making
detection m, against making none. A detection's xi is 1 for clutter, plus the weight of a birth.
These two messages are passed until they converge:

    phi(object to detection)   = ratio / (1 + the sum of ratio * kappa over its other edges)
    kappa(detection to object) = 1 / (xi + the sum of phi over its other edges)

The message to the new object of a detection is then iota = 1 / (1 + the sum of all its phi).
"""
import numpy as np

from .jit import Array, Index, compiled, in_place, inner
from .resampling import thin

MAX_LOG_RATIO = 695.0  # ratios are held within e^695, so that sums of them cannot overflow
LOG_ZERO = -1e300  # finite, so that subtracting it from -inf gives no NaN
MIN_SHARE_OF_FLOOR = 1e-4  # a less probable pair would seldom outlast the thinning
#: The association that only chooses which pairs to flow need not have converged.
ROUGH_TOLERANCE = 0.1
ROUGH_ITERATIONS = 3


@inner
def log_add(a: float, b: float) -> float:
    """log(exp(a) + exp(b)), without overflow."""
    high, low = max(a, b), min(a, b)
    if low == -np.inf or high == np.inf:
        return high
    return high + np.log1p(np.exp(low - high))


@inner
def _gather_edges(offsets: Array, kernels: Array, detections: Array, log_weights: Array,
                  num_detections: int) -> tuple[Array, Array, Array, Array]:
    """Sum pair weights by (object, detection).

    Returns each edge's object, detection and log weight, and each pair's edge.
    """
    count = len(kernels)
    objects, edge_detections = np.empty(count, np.int64), np.empty(count, np.int64)
    peaks = np.empty(count)
    edges = np.empty(count, np.int64)
    latest_edge = np.full(num_detections, -1)
    num_edges = j = 0
    for p in range(count):
        while kernels[p] >= offsets[j + 1]:
            j += 1
        m = detections[p]
        if latest_edge[m] < 0 or objects[latest_edge[m]] != j:
            objects[num_edges], edge_detections[num_edges] = j, m
            peaks[num_edges] = LOG_ZERO
            latest_edge[m] = num_edges
            num_edges += 1
        edges[p] = latest_edge[m]
        peaks[edges[p]] = max(peaks[edges[p]], log_weights[p])
    sums = np.zeros(num_edges)
    for p in range(count):
        sums[edges[p]] += np.exp(log_weights[p] - peaks[edges[p]])
    for e in range(num_edges):
        sums[e] = peaks[e] + np.log(sums[e])
    return objects[:num_edges], edge_detections[:num_edges], sums, edges


@compiled
def by_detection(detections: Array, log_weights: Array, num_detections: int) -> Array:
    """The log sum of the weights of each detection's pairs, which are all of one object."""
    offsets, kernels = np.array([0, 1]), np.zeros(len(detections), np.int64)
    _, edge_detections, sums, _ = _gather_edges(
        offsets, kernels, detections, log_weights, num_detections)
    result = np.full(num_detections, -np.inf)
    for e in range(len(edge_detections)):
        result[edge_detections[e]] = sums[e]
    return result


@inner
def _edge_ratios(log_odds: Array, offsets: Array, weights: Array, miss: float, objects: Array,
                 log_weights: Array) -> tuple[Array, Array]:
    """log(beta(m) / beta(0)) of each edge, and each object's log chance of a miss if it exists."""
    log_missed, baseline = np.empty(len(log_odds)), np.empty(len(log_odds))
    for j in range(len(log_odds)):
        total = 0.0
        for k in range(offsets[j], offsets[j + 1]):
            total += weights[k] * miss
        log_missed[j] = np.log(total)
        baseline[j] = log_add(log_missed[j], -log_odds[j])
    ratios = np.empty(len(objects))
    for e in range(len(objects)):
        ratios[e] = log_weights[e] - baseline[objects[e]]
    return ratios, log_missed


@compiled
def evaluate(log_odds: Array, offsets: Array, weights: Array, miss: float, kernels: Array,
             detections: Array, log_priors: Array, log_evidence: Array, num_detections: int,
             ) -> tuple[Array, Array, Array, Array, Array, Array, Array]:
    """From the pairs to the edges. A kernel is missed with the chance `miss` times its weight.

    Returns each pair's log weight and edge; each edge's object, detection, log weight given
    existence, and log(beta(m) / beta(0)); and each object's log chance of a miss if it exists.
    """
    log_weights = log_priors.copy()
    for p in range(len(kernels)):
        log_weights[p] += log_evidence[p]
    objects, edge_detections, sums, edges = _gather_edges(
        offsets, kernels, detections, log_weights, num_detections)
    ratios, log_missed = _edge_ratios(log_odds, offsets, weights, miss, objects, sums)
    return log_weights, edges, objects, edge_detections, sums, ratios, log_missed


@in_place
def _sums_of_others(terms: Array, owners: Array, running: Array, result: Array) -> None:
    """For each term, the sum of its owner's other terms. `running` ends as each owner's total.

    It adds those before and those after, since the total minus the term is all rounding error
    once one term is 1e16 times the rest.
    """
    for i in range(len(running)):
        running[i] = 0.0
    for e in range(len(terms)):
        result[e] = running[owners[e]]
        running[owners[e]] += terms[e]
    for i in range(len(running)):
        running[i] = 0.0
    for e in range(len(terms) - 1, -1, -1):
        result[e] += running[owners[e]]
        running[owners[e]] += terms[e]


@inner
def sum_product(objects: Array, detections: Array, log_ratios: Array, log_births: Array,
                tolerance: float, max_iterations: Index) -> tuple[Array, Array]:
    """Return log kappa for each edge, and log iota for each detection.

    `log_births` (M) is log(xi - 1): the weight of a new object, against that of clutter.
    """
    count = len(objects)
    ratios, kappa, xi = np.empty(count), np.empty(count), np.empty(len(log_births))
    for m in range(len(xi)):
        xi[m] = 1 + np.exp(min(log_births[m], MAX_LOG_RATIO))
    for e in range(count):
        ratios[e] = np.exp(min(log_ratios[e], MAX_LOG_RATIO))
        kappa[e] = 1 / xi[detections[e]]
    terms, others = np.empty(count), np.empty(count)
    num_objects = objects[-1] + 1 if count else 0
    object_sums, detection_sums = np.zeros(num_objects), np.zeros(len(xi))
    for _ in range(max_iterations):
        for e in range(count):
            terms[e] = ratios[e] * kappa[e]
        _sums_of_others(terms, objects, object_sums, others)
        for e in range(count):
            terms[e] = ratios[e] / (1 + others[e])
        _sums_of_others(terms, detections, detection_sums, others)
        change = 0.0
        for e in range(count):
            message = 1 / (xi[detections[e]] + others[e])
            change = max(change, abs(message - kappa[e]) / message)
            kappa[e] = message
        if change <= tolerance:
            break
    log_kappa, log_iota = kappa, detection_sums  # in place
    for e in range(count):
        log_kappa[e] = np.log(kappa[e])
    for m in range(len(xi)):
        log_iota[m] = -np.log1p(detection_sums[m])
    return log_kappa, log_iota


@compiled
def object_totals(log_missed: Array, objects: Array, log_weights: Array,
                  log_kappa: Array) -> tuple[Array, Array]:
    """Each object's log evidence for existing, and each edge's probability given that it does."""
    totals, probabilities = log_missed.copy(), np.empty(len(objects))
    for e in range(len(objects)):
        totals[objects[e]] = log_add(totals[objects[e]], log_weights[e] + log_kappa[e])
    for e in range(len(objects)):
        probabilities[e] = np.exp(log_weights[e] + log_kappa[e] - totals[objects[e]])
    return totals, probabilities


@compiled
def conclude(log_odds: Array, log_missed: Array, objects: Array, log_sums: Array, log_kappa: Array,
             edges: Array, log_weights: Array) -> tuple[Array, Array, Array]:
    """From the messages back to the objects. Adds its edge's kappa to each pair's log weight.

    Returns each object's log evidence for existing and its new log odds, and each edge's
    probability given that its object exists.
    """
    totals, probabilities = object_totals(log_missed, objects, log_sums, log_kappa)
    new_odds = np.empty(len(log_odds))
    for j in range(len(log_odds)):
        new_odds[j] = log_odds[j] + totals[j]
    for p in range(len(edges)):
        log_weights[p] += log_kappa[edges[p]]
    return totals, new_odds, probabilities


@compiled
def plausible_pairs(log_odds: Array, offsets: Array, weights: Array, miss: float, kernels: Array,
                    detections: Array, log_priors: Array, log_evidence: Array, log_births: Array,
                    floor: float, limit: int, uniform: float) -> tuple[Array, Array]:
    """Choose the pairs to flow, after a rough association. Returns their indices and log priors.

    Most of a tentative object's pairs are with detections that an established one will take.
    Each object's are thinned to `limit`, and so are those less probable than `floor`.
    """
    log_weights, edges, objects, edge_detections, sums, ratios, log_missed = evaluate(
        log_odds, offsets, weights, miss, kernels, detections, log_priors, log_evidence,
        len(log_births))
    log_kappa = sum_product(objects, edge_detections, ratios, log_births, ROUGH_TOLERANCE,
                            np.int64(ROUGH_ITERATIONS))[0]
    totals = object_totals(log_missed, objects, sums, log_kappa)[0]

    chosen, chosen_priors = np.empty(len(kernels), np.int64), np.empty(len(kernels))
    probabilities = np.empty(len(kernels))  # which are logs at first
    min_log_probability = np.log(floor * MIN_SHARE_OF_FLOOR)
    num_chosen = p = 0
    for j in range(len(totals)):
        start = stop = num_chosen
        log_normaliser = log_add(totals[j], -log_odds[j])
        while p < len(kernels) and kernels[p] < offsets[j + 1]:
            chosen[stop], chosen_priors[stop] = p, log_priors[p]
            probabilities[stop] = log_weights[p] + log_kappa[edges[p]] - log_normaliser
            if probabilities[stop] > min_log_probability:
                stop += 1
            p += 1
        # A survivor's prior is multiplied by what thinning multiplies its probability by.
        for i in range(start, stop):
            chosen_priors[i] -= probabilities[i]
            probabilities[i] = np.exp(probabilities[i])
        thin(probabilities[start:stop], limit, floor, uniform)
        for i in range(start, stop):
            if probabilities[i] > 0:
                chosen[num_chosen] = chosen[i]
                chosen_priors[num_chosen] = chosen_priors[i] + np.log(probabilities[i])
                num_chosen += 1
    return chosen[:num_chosen], chosen_priors[:num_chosen]
