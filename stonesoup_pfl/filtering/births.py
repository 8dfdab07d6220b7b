"""New potential objects: the birth density, conditioned on each detection of a report."""
import math
from collections.abc import Callable, Iterable, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from ..batch.beliefs import Beliefs
from ..batch.measurements import Fix
from ..batch.models import BatchModel
from ..batch.pairs import Pairs, Posterior, gate, gate_threshold
from ..batch.report import Report
from ..birth import UniformBirthDensity
from ..core import association
from ..core import births as core
from ..core.jit import Array
from ..support import seeding
from .candidates import Block
from .tiles import Tiling

NEGLIGIBLE = 1e-12  # of the birth rate: what is left after this many misses is nothing
MAX_WHOLE_BLOCKS = 64  # that keep their expansion of every tile, which is quick but takes memory
NO_KERNELS = np.empty(0)


class Births(NamedTuple):
    """The evidence that each detection of a report comes from a new object."""

    log_ratios: Array  # (M): log(xi - 1)
    #: For each model: its pairs with the tiles, and the audibility (G) of an unseen object.
    blocks: list[tuple[Block, Array]]


@lru_cache
def no_births(count: int) -> Array:
    """The log ratios of a report that starts nothing."""
    return np.full(count, -np.inf)


def _undetected(means: Array, covars: Array, earlier: Iterable[Report],
                audibility: Array) -> tuple[Array | float, Array]:
    """The share of new objects that the earlier reports missed, and their audibility (., G)."""
    share: Array | float = 1.0
    audibility = audibility[None]
    for report in earlier:
        if not audibility.size and (alike := report.newborn_miss) is not None:
            share = share * alike
        else:
            _, miss, quiet = report.chances(
                report.prob_detect(means, covars), audibility, new=True)
            share = share * miss
            audibility = np.broadcast_to(audibility, (np.size(quiet), audibility.shape[1])).copy()
            if audibility.size:
                audibility[:, report.group] = quiet
        if (share if isinstance(share, float) else share.max()) < NEGLIGIBLE:
            break
    return share, audibility


def _undetected_near(pairs: Pairs, tiles: Beliefs, earlier: Sequence[Report],
                     audibility: Array) -> tuple[Array | float, Array]:
    """The same, with a share only for the tiles in a pair, since a field of view can be slow."""
    near = np.unique(pairs.kernels)
    if not len(near):
        return 0.0, audibility[None]
    missed, quiet = _undetected(tiles.means[near], tiles.covars[near], earlier, audibility)
    share = np.zeros(len(tiles.weights))
    audibilities = np.tile(quiet.mean(axis=0), (len(share), 1))
    share[near], audibilities[near] = missed, quiet
    return share, audibilities


def weigh(report: Report, tiling: Callable[[BatchModel, BatchModel, Fix | None], Tiling],
          birth_rate: float, prob_gate: float, earlier: Sequence[Report], audibility: Array,
          least: float) -> Births:
    """The birth density is the same at all times, so the detections of one model go together.

    `tiling` gives a model's tiles, which are those of the sharpest of its family. A model whose
    ratios cannot reach `least` is left out.
    """
    births = Births(np.full(report.count, -np.inf), [])
    # Sensors that see all places alike may alone have left nothing, and then no tiles are needed.
    alike = (other for other in earlier if other.prob_uniform is not None)
    share, audibilities = _undetected(NO_KERNELS, NO_KERNELS, alike, audibility)
    most = birth_rate * float(np.max(share))
    if not most:
        return births
    for family, model, sharpest in report.each_model():
        log_least = math.log(least + 1e-300) + min(report.log_clutter[family.detections].tolist())
        if math.log(most) + model.log_scale < log_least:
            continue
        fix = report.parts[family.parts[0]].fix if len(family.detections) == 1 else None
        tiles, expanded, log_peak = tiling(model, sharpest, fix)
        if any(other.prob_uniform is None for other in earlier):
            pairs = gate(model, expanded, family.values,
                         gate_threshold(prob_gate, len(family.values)), tiles.weights, 1.0,
                         report.log_clutter)[0]
            share, audibilities = _undetected_near(pairs, tiles, earlier, audibility)
        detect = 1.0 if report.prob_uniform is None else report.prob_uniform
        rates = birth_rate * share * report.chances(detect, audibilities, new=True).detect
        highest = rates if isinstance(rates, float) else rates.max()
        if not highest or math.log(highest) + log_peak < log_least:
            continue
        block = Block.gated(report, family, tiles.means, tiles.covars, expanded, tiles.weights,
                            audibilities, prob_gate, birth_rate * share)
        births.log_ratios[family.detections] = association.by_detection(
            block.pairs.detections, block.log_priors + block.log_evidence, len(family.detections))
        if len(births.blocks) >= MAX_WHOLE_BLOCKS:
            block = block.compact()
        births.blocks.append((block, audibilities.mean(axis=0)))
    if report.is_screened_out is not None:
        births.log_ratios[report.is_screened_out] = -np.inf
    return births


def build(report: Report, births: Births, log_iota: Array, evaluate: Callable[[Pairs], Posterior],
          num_kernels: int, least: float, seed: int | None) -> Beliefs:
    """The objects whose existence reaches `least`, labelled by their detection.

    Each is at the time of that detection, so the result has no one time.
    """
    born, is_worthwhile = [], expit(births.log_ratios + log_iota) > least
    for block, unseen in births.blocks:
        numbers = block.family.detections
        detections = is_worthwhile[numbers].nonzero()[0]
        if not len(detections):
            continue
        offsets, chosen, log_weights = core.choose_tiles(
            detections, block.pairs.detections, block.log_priors + block.log_evidence,
            births.log_ratios[numbers], num_kernels, seeding.uniform(seed, block.pairs.values))
        block = block.take(chosen)
        if block.covars.size:
            posterior = evaluate(block.pairs)
            log_weights += posterior.log_evidence - block.log_evidence
            block = block.with_posterior(posterior)
        means, covars = block.conditioned(np.arange(len(chosen)))
        weights, log_ratios = core.normalise(offsets, log_weights)
        audibility = np.empty((len(chosen), len(unseen)))
        if audibility.size:
            audibility[:], audibility[:, report.group] = unseen, 1.0
        labels = numbers[detections]
        born.append(Beliefs(
            offsets, weights, means, covars, audibility, log_ratios + log_iota[labels], labels,
            None, report.context.angles).gathered(block.pairs.model.circular_axes()))
    return Beliefs.join(born) if born else Beliefs.empty()


def redraw_unread(beliefs: Beliefs, first_label: int, reports: Sequence[Report],
                  density: UniformBirthDensity, seed: int | None) -> Beliefs:
    """Draw anew, for the plain particles from a label onward, the axes that no report has read."""
    start = beliefs.first_kernel(first_label)
    if start == len(beliefs.weights) or any(
            part.timestamp != beliefs.timestamp for report in reports for part in report.parts):
        return beliefs  # motion within the scan has tied the unread axes to the others
    unread = sorted(set(range(density.ndim)).difference(
        *(model.axes for report in reports for model in report.models)))
    means = beliefs.means.copy()
    means[start:, unread] = np.asarray(density.sample(
        len(means) - start, seeding.generator(seed, beliefs.log_odds)))[unread].T
    return beliefs._replace(means=means)
