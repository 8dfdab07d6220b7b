"""New potential objects: one for each detection."""
import datetime
import math
from collections.abc import Container, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit
from stonesoup.base import Property
from stonesoup.initiator.base import Initiator
from stonesoup.types.hypothesis import SingleHypothesis
from stonesoup.types.track import Track

from . import _checks, _random
from .batch import BatchModel
from .beliefs import Beliefs
from .birth import TileMemo, UniformBirthDensity, as_beliefs, tile
from .core import births as core
from .core import mixture, rivals
from .core.jit import Array
from .evaluation import Expansion, Pairs, expand, gate
from .hypothesiser import gate_threshold
from .scan import Look, reports_by_model
from .sensor import check_detection_figures
from .types import BernoulliMixtureStateUpdate, as_mixture
from .updater import InvertibleFlowUpdater

NEGLIGIBLE = 1e-12  # of the birth rate: what is left after this many misses is nothing
TWIN_LOG_ODDS = -4.0  # twins less likely than this are nearly always clutter
TWIN_DISTANCE = 6.0  # squared, between two kernels under their summed covariance
NO_GROUPS = np.empty(0)


class Births(NamedTuple):
    """The evidence that each detection of a look comes from a new object."""

    log_ratios: Array  # (M): log(xi - 1)
    audibility: Array  # (G) of an object that no sensor has yet detected in this scan
    tiles: Beliefs | None = None
    pairs: Pairs | None = None
    log_priors: Array = np.empty(0)  # (P)
    log_evidence: Array = np.empty(0)  # (P), from the gate's Gaussians


def _expanded(tiles: Beliefs, model: BatchModel) -> tuple[Beliefs, Expansion, float]:
    """With a bound on the log evidence of any detection: it puts every tile on the detection."""
    expanded = expand(model, tiles.means, tiles.covars)
    widths = np.sqrt(2 * np.pi) * np.einsum('zzk->zk', expanded.spread)
    peak = np.sum(tiles.weights / widths.prod(axis=0))
    return tiles, expanded, math.log(peak + 1e-300) + model.log_scale


class PotentialObjectInitiator(Initiator):
    r"""Starts a potential object from each detection, even one that cannot locate it.

    The new object's density is the birth density :math:`f_b` conditioned on the detection: for
    one delay, a hyperboloid made of kernels. Its odds of existing are :math:`\iota (\xi - 1)`,
    where :math:`\iota` is the chance that no known object caused the detection, and

    .. math:: \xi - 1 = \frac{\mu_b}{\lambda(z)} \int p_d \, f(z \mid x) f_b(x) \, dx
    """

    birth_density: Any = Property(
        doc='A :class:`UniformBirthDensity`, or a Gaussian or mixture state.')
    birth_rate: float = Property(doc=r'Mean number :math:`\mu_b` of new objects in a scan.')
    updater: InvertibleFlowUpdater = Property(
        default=None,
        doc="Its proposal and particles serve an object throughout its first scan. By default, "
            "the tracker's updater does.")
    num_kernels: int = Property(default=150, doc='Most kernels, or particles, of a new object.')
    representation: str = Property(
        default='tiles',
        doc="How the birth density is held. ``'tiles'``: small kernels that add up to it. "
            "``'samples'``: the paper's, means drawn from it that each have its whole covariance. "
            "``'particles'``: plain draws, without kernels.")
    num_tiles: int = Property(
        default=1500, doc='Most tiles, or the number of samples or particles.')
    discount_misses: bool = Property(
        default=True,
        doc='Lower the birth rate at each sensor by the chance that the sensors before it missed '
            'the object. The paper uses the same rate at every sensor.')
    merge_twins: bool = Property(
        default=True,
        doc='Join two undeclared objects whose densities coincide. They are rival accounts of one '
            'object, and apart they are declared late, or both. The paper does not.')
    prob_gate: float = Property(
        default=0.9999, doc="Share of a tile's own detections that its gate lets through.")
    prob_detect: Any = Property(
        default=0.9, doc='As in :class:`SensorProfile`. Used only outside a tracker.')
    clutter_spatial_density: Any = Property(
        default=None, doc='As in :class:`SensorProfile`. Used only outside a tracker.')
    seed: int = Property(default=0, doc='Seed of the draws.')

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self._density()
        _checks.non_negative('birth_rate', self.birth_rate)
        _checks.kind('updater', self.updater, (InvertibleFlowUpdater, type(None)),
                     'an InvertibleFlowUpdater')
        _checks.whole('num_kernels', self.num_kernels)
        _checks.whole('num_tiles', self.num_tiles)
        _checks.positive_probability('prob_gate', self.prob_gate)
        _checks.seed(self.seed)
        check_detection_figures(self.prob_detect, self.clutter_spatial_density)
        if self.representation not in ('tiles', 'samples', 'particles'):
            raise ValueError("representation must be 'tiles', 'samples' or 'particles', "
                             f'not {self.representation!r}')

    def __setattr__(self, name: str, value: Any) -> None:
        super().__setattr__(name, value)
        self.__dict__['_memo'] = TileMemo()  # tiles follow from the properties

    def __getstate__(self) -> dict:
        return {**self.__dict__, '_memo': TileMemo()}

    def _density(self) -> Any:
        density = self.birth_density
        return density if isinstance(density, UniformBirthDensity) else as_mixture(density)

    def _tiles(self, model: BatchModel, timestamp: Any) -> tuple[Beliefs, Expansion, float]:
        memo: TileMemo = self.__dict__['_memo']
        if self.representation != 'tiles':
            if memo.drawn is None or memo.drawn[0] != timestamp:
                memo.drawn = timestamp, self._draw(timestamp)
            return _expanded(memo.drawn[1], model)
        known = memo.recall(model)
        if known is None:
            known = _expanded(tile(self._density(), model, self.num_tiles), model)
            memo.keep(model, known, timestamp)
            return known
        return known if model.repeatable else _expanded(known[0], model)

    def _draw(self, timestamp: Any) -> Beliefs:
        density, count = self._density(), self.num_tiles
        generator = _random.generator(self.seed, np.array(str(timestamp)))
        means = np.ascontiguousarray(np.asarray(density.sample(count, generator)).T)
        covars = (np.empty((count, 0, 0)) if self.representation == 'particles' else
                  np.tile(np.asarray(density.covar, dtype=float), (count, 1, 1)))
        return as_beliefs(np.full(count, 1 / count), means, covars)

    def _undetected(self, means: Array, earlier: Sequence[Look],
                    audibility: Array) -> tuple[Any, Array]:
        """The share of new objects that the earlier looks missed, and their audibility (., G)."""
        share, audibility = 1.0, audibility[None]
        for look in earlier if self.discount_misses else ():
            _, miss, quiet = look.chances(means, audibility)
            share = share * miss
            if audibility.size:
                audibility = np.broadcast_to(audibility, (len(quiet), audibility.shape[1])).copy()
                audibility[:, look.group] = quiet
            if isinstance(share, float) and share < NEGLIGIBLE:
                break
        return share, audibility

    def evaluate(self, look: Look, timestamp: datetime.datetime, earlier: Sequence[Look] = (),
                 audibility: Array = NO_GROUPS, least: float = 0.0) -> Births:
        """Weigh a new object against clutter, for each detection of a look.

        `earlier` are the looks before it in this scan. If no ratio can reach `least`, all are 0.
        """
        nothing = Births(np.full(look.count, -np.inf), audibility)
        if not look.count or not self.birth_rate:
            return nothing
        tiles, expanded, peak = self._tiles(look.model, timestamp)
        share, audibilities = self._undetected(tiles.means, earlier, audibility)
        rates = self.birth_rate * share * look.chances(tiles.means, audibilities)[0]
        highest = rates if isinstance(rates, float) else rates.max()
        if not highest or math.log(highest) + peak - min(look.log_clutter.tolist()) < math.log(
                least + 1e-300):
            return nothing
        pairs, log_evidence = gate(look.model, expanded, look.values, gate_threshold(
            float(self.prob_gate), len(look.values)))
        log_priors, log_ratios = core.birth_ratios(
            tiles.weights * rates, look.log_clutter, pairs.kernels, pairs.detections, log_evidence)
        return Births(log_ratios, audibilities.mean(axis=0), tiles, pairs, log_priors,
                      log_evidence)

    def initiate(self, detections: Any, timestamp: datetime.datetime, **kwargs: Any) -> Any:
        """A track for each detection that the birth density can explain.

        The tracker passes one sensor's look, and gets the beliefs of the new objects, labelled by
        their detection.
        """
        if isinstance(detections, Look):
            return self._build(detections, timestamp, **kwargs)
        updater = self.updater or InvertibleFlowUpdater(seed=self.seed)
        tracks: set[Track] = set()
        for report in reports_by_model(detections, timestamp, updater.measurement_model):
            look = Look(report, self.prob_detect, self.clutter_spatial_density)
            born = self._build(
                look, timestamp, self.evaluate(look, timestamp), np.zeros(look.count), updater)
            for index, detection in enumerate(born.labels):
                hypothesis = SingleHypothesis(None, report.members()[detection])
                tracks.add(Track(
                    [born.state(index, BernoulliMixtureStateUpdate, hypothesis=hypothesis)],
                    id=f'{timestamp}/{len(tracks) + 1}'))
        return tracks

    def _build(self, look: Look, timestamp: datetime.datetime, births: Births, log_iota: Array,
               updater: InvertibleFlowUpdater, least: float = 0.0) -> Beliefs:
        """Build only the objects whose existence reaches `least`."""
        tiles, pairs = births.tiles, births.pairs
        if tiles is None or pairs is None:
            return Beliefs.empty(timestamp)
        labels = (expit(births.log_ratios + log_iota) > least).nonzero()[0]
        if not len(labels):
            return Beliefs.empty(timestamp)
        offsets, chosen, log_weights = core.choose_tiles(
            labels, pairs.detections, births.log_priors + births.log_evidence, births.log_ratios,
            int(self.num_kernels), _random.uniform(self.seed, look.values))
        pairs = pairs.take(chosen)
        if tiles.are_particles:
            means, covars = tiles.means[pairs.kernels], tiles.covars[pairs.kernels]
        else:
            posterior = (self.updater or updater).evaluate(pairs)
            log_weights += posterior.log_evidence - births.log_evidence[chosen]
            means, covars = mixture.posterior_kernels(
                tiles.means, tiles.covars, look.model.axes, pairs.expansion.factors,
                pairs.kernels, np.arange(len(chosen)), posterior.means, posterior.covars)
        weights, log_ratios = core.normalise(offsets, log_weights)
        audibility = np.empty((len(chosen), len(births.audibility)))
        if audibility.size:
            audibility[:], audibility[:, look.group] = births.audibility, 1.0
        return Beliefs(offsets, weights, means, covars, audibility, log_ratios + log_iota[labels],
                       labels, timestamp)

    def join_twins(self, beliefs: Beliefs, declared: Container[int]) -> Beliefs:
        """Apply :attr:`merge_twins` to the objects whose labels are not among the `declared`."""
        while self.merge_twins and not beliefs.are_particles:
            likely = (beliefs.log_odds > TWIN_LOG_ODDS).nonzero()[0]
            candidates = [index for index, label in zip(
                likely.tolist(), beliefs.labels[likely].tolist()) if label not in declared]
            if len(candidates) < 2:
                break
            first, second = rivals.find_twins(*beliefs[:4], np.array(candidates), TWIN_DISTANCE)
            if first < 0:
                break
            beliefs = beliefs.either(first, second)
        return beliefs

    def refresh(self, beliefs: Beliefs, first_label: int, looks: Sequence[Look]) -> Beliefs:
        """Draw anew, for plain particles born in this scan, the axes that no look has read.

        Resampling leaves few distinct velocities, although nothing has yet been learnt of them.
        """
        density = self.birth_density
        start = beliefs.offsets[beliefs.labels.searchsorted(first_label)]
        if not (beliefs.are_particles and isinstance(density, UniformBirthDensity)
                and start < len(beliefs.weights)):
            return beliefs
        unread = sorted(set(range(density.ndim)).difference(*(look.model.axes for look in looks)))
        means = beliefs.means.copy()
        means[start:, unread] = np.asarray(density.sample(
            len(means) - start, _random.generator(self.seed, beliefs.log_odds)))[unread].T
        return beliefs._replace(means=means)
