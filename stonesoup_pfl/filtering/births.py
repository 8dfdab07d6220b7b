"""New potential objects: the birth density, conditioned on each detection of a report.

The birth density is a sum of tiles f_k with the weights w_k. For the detection z, each tile has

    b_k(z) = rate * w_k s_k p_d * integral of f(z | x) f_k(x) dx / clutter(z)

where s_k is the share of its objects that the scan's earlier reports have missed. The sum of these
is the paper's xi - 1: the *ratio* of a new object against clutter. If iota is the chance that no
known object made z, the new object exists with the odds iota (xi - 1). Its kernels are the tiles,
each conditioned on z, with weights in proportion to b_k(z).

`weigh` approximates the integrals by the gate's Gaussians, for the association. `build` then
evaluates them with the updater, but only for the objects that are worth building.
"""
import math
from collections.abc import Callable, Iterable, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from ..batch.beliefs import Beliefs
from ..batch.measurements import Fix
from ..batch.model_base import BatchModel
from ..batch.pairs import Pairs, Posterior, gate, gate_threshold
from ..batch.report import Report
from ..birth import UniformBirthDensity
from ..core import association
from ..core import births as core
from ..core.jit import Array
from ..core.linalg import TINY
from ..support import seeding
from .candidates import Block
from .tiles import Tiling

#: Once the missed share is under this, further reports cannot matter, and are not counted.
MIN_MISSED_SHARE = 1e-12
#: This many blocks keep their expansion of every tile, which is quick but takes memory.
MAX_FULL_BLOCKS = 64
NO_KERNELS = np.empty(0)

#: As `Tiler.tiling`, at one time.
TilingSource = Callable[[BatchModel, BatchModel, Fix | None], Tiling]


class Births(NamedTuple):
    """The evidence that each detection of a report comes from a new object."""

    log_ratios: Array  # (M): log(xi - 1)
    #: For each model: its pairs with the tiles, and the audibility (G) of an undetected object.
    blocks: list[tuple[Block, Array]]


@lru_cache
def no_births(count: int) -> Array:
    """The log ratios of a report that starts nothing."""
    return np.full(count, -np.inf)


def _missed_share(reports: Iterable[Report], means: Array, covars: Array,
                  audibility: Array) -> tuple[Array | float, Array]:
    """The share of each tile's new objects that all the reports miss, and their audibility then.

    The `audibility` (G) comes back as (K, G), or as (1, G) if it is the same for all tiles.
    """
    share: Array | float = 1.0
    audibility = audibility[None]
    for report in reports:
        uniform_miss = None if audibility.size else report.newborn_miss
        if uniform_miss is not None:
            share = share * uniform_miss
        else:
            _, miss, audibility_if_missed = report.chances(
                report.prob_detect(means, covars), audibility, new=True)
            share = share * miss
            shape = np.size(audibility_if_missed), audibility.shape[1]
            audibility = np.broadcast_to(audibility, shape).copy()
            if audibility.size:
                audibility[:, report.group] = audibility_if_missed
        max_share = share if isinstance(share, float) else share.max()
        if max_share < MIN_MISSED_SHARE:
            break
    return share, audibility


def _missed_share_of_paired(reports: Sequence[Report], tiles: Beliefs, pairs: Pairs,
                            audibility: Array) -> tuple[Array | float, Array]:
    """`_missed_share`, left at 0 for the tiles in no pair, since a field of view can be slow."""
    paired = np.unique(pairs.kernels)
    if not len(paired):
        return 0.0, audibility[None]
    paired_shares, paired_audibility = _missed_share(
        reports, tiles.means[paired], tiles.covars[paired], audibility)
    shares = np.zeros(len(tiles.weights))
    shares[paired] = paired_shares
    tile_audibility = np.tile(paired_audibility.mean(axis=0), (len(shares), 1))
    tile_audibility[paired] = paired_audibility
    return shares, tile_audibility


def weigh(report: Report, tiling_of: TilingSource, birth_rate: float, prob_gate: float,
          earlier: Sequence[Report], audibility: Array, min_ratio: float) -> Births:
    """Weigh a new object against clutter for each detection, after the scan's `earlier` reports.

    The birth density is the same at all times, so the detections of one model go together. A model
    whose ratios cannot reach `min_ratio` is left out, and its detections start nothing.
    """
    births = Births(np.full(report.count, -np.inf), [])
    # Sensors that see all places alike may alone have left nothing, and then no tiles are needed.
    uniform = (other for other in earlier if other.prob_uniform is not None)
    share, tile_audibility = _missed_share(uniform, NO_KERNELS, NO_KERNELS, audibility)
    max_rate = birth_rate * float(np.max(share))
    if not max_rate:
        return births
    for family, model, sharpest in report.each_model():
        # Births must have this density, in measurement space, to reach `min_ratio` anywhere.
        min_log_density = (math.log(min_ratio + TINY)
                           + min(report.log_clutter[family.detections].tolist()))
        if math.log(max_rate) + model.log_scale < min_log_density:
            continue
        fix = report.parts[family.parts[0]].fix if len(family.detections) == 1 else None
        tiles, expanded, log_peak = tiling_of(model, sharpest, fix)
        if any(other.prob_uniform is None for other in earlier):
            threshold = gate_threshold(prob_gate, len(family.values))
            pairs, _, _ = gate(
                model, expanded, family.values, threshold, tiles.weights, 1.0, report.log_clutter)
            share, tile_audibility = _missed_share_of_paired(earlier, tiles, pairs, audibility)

        # The tiles give a closer bound.
        rates = birth_rate * share
        max_prob_detect = 1.0 if report.prob_uniform is None else report.prob_uniform
        detected = rates * report.chances(max_prob_detect, tile_audibility, new=True).detect
        max_detected = detected if isinstance(detected, float) else detected.max()
        if not max_detected or math.log(max_detected) + log_peak < min_log_density:
            continue

        block = Block.gated(report, family, tiles.means, tiles.covars, expanded, tiles.weights,
                            tile_audibility, prob_gate, rates)
        births.log_ratios[family.detections] = association.by_detection(
            block.pairs.detections, block.log_priors + block.log_evidence, len(family.detections))
        if len(births.blocks) >= MAX_FULL_BLOCKS:
            block = block.compact()
        births.blocks.append((block, tile_audibility.mean(axis=0)))
    if report.is_screened_out is not None:
        births.log_ratios[report.is_screened_out] = -np.inf
    return births


def build(report: Report, births: Births, log_iota: Array, evaluate: Callable[[Pairs], Posterior],
          num_kernels: int, min_existence: float, seed: int | None) -> Beliefs:
    """Build the new objects whose existence is above `min_existence`, labelled by their detection.

    Each is at the time of that detection, so the result has no one time.
    """
    is_worth_building = expit(births.log_ratios + log_iota) > min_existence
    born = []
    for block, undetected_audibility in births.blocks:
        numbers_in_report = block.family.detections
        detections = is_worth_building[numbers_in_report].nonzero()[0]
        if not len(detections):
            continue
        offsets, chosen, log_weights = core.choose_tiles(
            detections, block.pairs.detections, block.log_priors + block.log_evidence,
            births.log_ratios[numbers_in_report], num_kernels,
            seeding.uniform(seed, block.pairs.values))
        block = block.take(chosen)
        if block.covars.size:  # for plain particles, the gate's evidence is exact already
            posterior = evaluate(block.pairs)
            log_weights += posterior.log_evidence - block.log_evidence
            block = block.with_posterior(posterior)
        means, covars = block.conditioned(np.arange(len(chosen)))
        weights, log_ratios = core.normalise(offsets, log_weights)
        audibility = np.empty((len(chosen), len(undetected_audibility)))
        if audibility.size:
            audibility[:] = undetected_audibility
            audibility[:, report.group] = 1.0
        labels = numbers_in_report[detections]
        objects = Beliefs(offsets, weights, means, covars, audibility,
                          log_ratios + log_iota[labels], labels, None, report.context.angles)
        born.append(objects.gathered(block.pairs.model.circular_axes()))
    return Beliefs.join(born) if born else Beliefs.empty()


def redraw_unread_axes(beliefs: Beliefs, first_label: int, reports: Sequence[Report],
                       density: UniformBirthDensity, seed: int | None) -> Beliefs:
    """Draw anew, for the plain particles from a label onward, the axes that no report has read."""
    start = beliefs.first_kernel(first_label)
    if start == len(beliefs.weights):
        return beliefs
    if any(part.timestamp != beliefs.timestamp for report in reports for part in report.parts):
        return beliefs  # motion within the scan has tied the unread axes to the others
    read = {axis for report in reports for model in report.models for axis in model.axes}
    unread = [axis for axis in range(density.ndim) if axis not in read]
    means = beliefs.means.copy()
    draws = density.sample(len(means) - start, seeding.generator(seed, beliefs.log_odds))
    means[start:, unread] = np.asarray(draws)[unread].T
    return beliefs._replace(means=means)
