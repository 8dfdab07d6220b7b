"""Data association by the sum-product algorithm."""
import datetime
from collections.abc import Iterable, Sequence
from typing import Any, cast, overload

import numpy as np
from stonesoup.dataassociator.base import DataAssociator
from stonesoup.hypothesiser.base import Hypothesiser
from stonesoup.types.detection import Detection
from stonesoup.types.hypothesis import SingleHypothesis, SingleProbabilityHypothesis
from stonesoup.types.multihypothesis import MultipleHypothesis
from stonesoup.types.numeric import Probability
from stonesoup.types.state import State
from stonesoup.types.track import Track

from . import _checks
from ._property import Property
from .batch.beliefs import Beliefs
from .batch.evaluation import Association, Evaluation
from .batch.motion import Mover
from .batch.outcomes import log_probability
from .batch.report import Report
from .core import association, loops
from .core.jit import Array
from .updater import InvertibleFlowUpdater


class SPADataAssociator(DataAssociator):
    r"""Marginal association probabilities by loopy belief propagation (Williams and Lau, 2014).

    With :math:`b_{jm} = \beta_j(m) / \beta_j(0)` from the hypothesiser, it repeats

    .. math:: \mu_{jm} = \frac{b_{jm}}{1 + \sum_{m' \ne m} b_{jm'} \nu_{jm'}}, \qquad
              \nu_{jm} = \frac{1}{\xi_m + \sum_{j' \ne j} \mu_{j'm}}

    where :math:`\xi_m - 1` weighs a new object against clutter. That is exact where the gates
    form no loop. In a tight loop it is overconfident, so small loops are then solved exactly.
    With the stock ``PDAHypothesiser`` it stands in for ``JPDA``.
    """

    hypothesiser: Hypothesiser = Property(
        doc='Gives each track a miss and its candidate detections, with probabilities.')
    birth_ratio: float = Property(
        default=0.0, doc=r':math:`\xi - 1` for every detection. A :class:`MultisensorTracker` '
                         'takes it from its initiator instead.')
    tolerance: float = Property(
        default=1e-4, doc='The messages have settled when none changes by more than this share.')
    max_iterations: int = Property(default=200, doc='Most rounds of messages.')
    max_exact: int = Property(
        default=10, doc='A loop with up to this many detections (16 at most) is solved exactly. '
                        '0 leaves plain belief propagation, as in the paper.')

    def __init__(self, *args: object, **kwargs: object) -> None:
        super().__init__(*args, **kwargs)
        _checks.non_negative('birth_ratio', self.birth_ratio)
        _checks.non_negative('tolerance', self.tolerance)
        _checks.whole('max_iterations', self.max_iterations)
        _checks.whole('max_exact', self.max_exact, 0)

    def _limits(self) -> tuple[float, int, int]:
        return float(self.tolerance), int(self.max_iterations), int(self.max_exact)

    @overload
    def associate(self, tracks: Beliefs, detections: Report, timestamp: datetime.datetime, *,
                  updater: InvertibleFlowUpdater, mover: Mover, log_births: Array,
                  newborn_updater: InvertibleFlowUpdater | None,
                  first_newborn: int) -> Association: ...

    @overload
    def associate(self, tracks: Iterable[Track], detections: Iterable[Detection],
                  timestamp: datetime.datetime,
                  **kwargs: object) -> dict[Track, MultipleHypothesis]: ...

    def associate(self, tracks: Beliefs | Iterable[Track],
                  detections: Report | Iterable[Detection], timestamp: datetime.datetime,
                  **kwargs: Any) -> Association | dict[Track, MultipleHypothesis]:
        """Map each track to its hypotheses, miss first, with their marginal probabilities.

        The tracker passes all its beliefs and one sensor's report, and gets their association.
        """
        if isinstance(detections, Report):
            return self._associate_beliefs(cast(Beliefs, tracks), detections, timestamp, **kwargs)
        return self._associate_tracks(tracks, detections, timestamp, kwargs)

    def _associate_beliefs(self, beliefs: Beliefs, report: Report, timestamp: datetime.datetime, *,
                           log_births: Array, **for_hypothesiser: object) -> Association:
        found: Evaluation = self.hypothesiser.hypothesise(
            beliefs, report, timestamp, log_births=log_births, **for_hypothesiser)
        return Association.of(found, found.candidates.detections, log_births, *self._limits())

    def _associate_tracks(self, tracks: Iterable[Track], detections: Iterable[Detection],
                          timestamp: datetime.datetime,
                          keywords: dict[str, object]) -> dict[Track, MultipleHypothesis]:
        # Sums are taken in an order set by content, so that they round alike in every process.
        ordered = sorted(tracks, key=_content)
        hypotheses = self.generate_hypotheses(ordered, detections, timestamp, **keywords)
        rows = [_miss_first(hypotheses[track]) for track in ordered]
        numbers: dict[Detection, int] = {}
        edges = [(j, numbers.setdefault(single.measurement, len(numbers)),
                  log_probability(single) - max(log_probability(row[0]), -association.LOG_LIMIT))
                 for j, row in enumerate(rows) for single in row[1:]]
        objects, targets, log_ratios = np.array(edges).reshape(-1, 3).T.copy()
        with np.errstate(divide='ignore'):
            log_births = np.log(np.full(len(numbers), float(self.birth_ratio)))
        log_kappa, _ = loops.messages(objects.astype(np.int64), targets.astype(np.int64),
                                      log_ratios, log_births, *self._limits())
        weights = iter(np.minimum(log_ratios, association.LOG_LIMIT) + log_kappa)
        return {track: MultipleHypothesis([
            SingleProbabilityHypothesis(
                single.prediction, single.measurement,
                Probability(next(weights) if single else 0.0, log_value=True),
                single.measurement_prediction)
            for single in row], normalise=True) for track, row in zip(ordered, rows)}


def _content(state: State) -> list[float]:
    return np.array(state.state_vector, dtype=float).ravel().tolist()


def _miss_first(hypotheses: Sequence[SingleHypothesis]) -> list[SingleHypothesis]:
    misses = [single for single in hypotheses if not single]
    if len(misses) != 1 or not all(hasattr(single, 'probability') for single in hypotheses):
        raise TypeError('SPADataAssociator needs hypotheses with probabilities, one of them a '
                        'miss: use MixtureHypothesiser or PDAHypothesiser')
    return misses + sorted(filter(None, hypotheses), key=lambda one: _content(one.measurement))
