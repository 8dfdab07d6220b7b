"""Choose a global hypothesis from among track hypotheses, and cluster the rest around its members.

Each track hypothesis has a score, and a row of `detections` that is padded with -1. Two that share
a detection *conflict*: they cannot both be true. Finding the best set without a conflict is
weighted set packing, which a greedy choice and a local search solve approximately.

Hypotheses come best first. A choice is held as `holders`: each detection's hypothesis, or -1.
"""
import numpy as np

from .jit import Array, compiled, inlined, inner

MAX_FORCED = 500  # hypotheses that the local search tries, which bounds its cost
MIN_IMPROVEMENT = 1e-9  # so that rounding cannot keep the local search going


@inlined
def _is_free(detections: Array, hypothesis: int, holders: Array) -> bool:
    for i in range(detections.shape[1]):
        if detections[hypothesis, i] >= 0 and holders[detections[hypothesis, i]] >= 0:
            return False
    return True


@inlined
def _set_holder(detections: Array, hypothesis: int, holders: Array, holder: int) -> None:
    for i in range(detections.shape[1]):
        if detections[hypothesis, i] >= 0:
            holders[detections[hypothesis, i]] = holder


@inner
def _add_greedily(scores: Array, detections: Array, holders: Array) -> float:
    """Add each hypothesis that scores above zero and has no conflict. Returns their total."""
    total = 0.0
    for hypothesis in range(len(scores)):
        if scores[hypothesis] <= 0:
            break
        if _is_free(detections, hypothesis, holders):
            _set_holder(detections, hypothesis, holders, hypothesis)
            total += scores[hypothesis]
    return total


@inner
def _pack(scores: Array, detections: Array, num_detections: int) -> Array:
    """Choose greedily. Then force each hypothesis in, for as long as that raises the total."""
    holders = np.full(num_detections, -1)
    _add_greedily(scores, detections, holders)
    improved = True
    while improved:
        improved = False
        for forced in range(min(len(scores), MAX_FORCED)):
            if scores[forced] <= 0:
                break
            trial = holders.copy()
            improvement = scores[forced]
            for i in range(detections.shape[1]):
                detection = detections[forced, i]
                if detection >= 0 and trial[detection] >= 0:
                    displaced = trial[detection]
                    improvement -= scores[displaced]
                    _set_holder(detections, displaced, trial, -1)
            _set_holder(detections, forced, trial, forced)
            improvement += _add_greedily(scores, detections, trial)
            if improvement > MIN_IMPROVEMENT:
                holders = trial
                improved = True
    return holders


@compiled
def representatives(scores: Array, detections: Array, num_detections: int) -> Array:
    """For each hypothesis, return the one that stands for the same object, or -1.

    A member of the global hypothesis stands for itself. So does an unlikely hypothesis that
    conflicts with no earlier representative. Any other belongs to the best representative that it
    conflicts with, unless it conflicts with two that score above zero: it then mixes two objects.
    """
    holders = _pack(scores, detections, num_detections)
    count = len(scores)
    result = np.empty(count, np.int64)
    for hypothesis in range(count):
        if _is_free(detections, hypothesis, holders):
            _set_holder(detections, hypothesis, holders, hypothesis)
        best, second = count, count  # of the holders of its detections; `count` stands for none
        for i in range(detections.shape[1]):
            if detections[hypothesis, i] < 0:
                continue
            holder = holders[detections[hypothesis, i]]
            if holder >= 0 and holder != best:
                second = min(second, max(best, holder))
                best = min(best, holder)
        mixes_two = second < count and scores[second] > 0
        result[hypothesis] = -1 if mixes_two else best
    return result
