"""Data association by the sum-product algorithm (SPA).

One report's association is a graph, with an *edge* from each object to each detection in its gate.
Messages pass along the edges, and give the probability of each without listing joint hypotheses.
"""
import datetime
from collections.abc import Iterable, Sequence
from typing import overload

import numpy as np
from stonesoup.dataassociator.base import DataAssociator
from stonesoup.hypothesiser.base import Hypothesiser
from stonesoup.types.detection import Detection
from stonesoup.types.hypothesis import SingleHypothesis, SingleProbabilityHypothesis
from stonesoup.types.multihypothesis import MultipleHypothesis
from stonesoup.types.numeric import Probability
from stonesoup.types.state import State
from stonesoup.types.track import Track

from .batch.beliefs import Beliefs
from .batch.calling import inherits
from .batch.motion import Mover
from .batch.report import Report
from .core import association, loops
from .core.jit import Array
from .filtering.evaluation import Association, Evaluation, Messages
from .filtering.outcomes import log_probability
from .support import checks
from .support.properties import Property
from .updater import InvertibleFlowUpdater


class SPADataAssociator(DataAssociator):
    r"""Marginal association probabilities by loopy belief propagation (Williams and Lau, 2014).

    The hypothesiser gives object :math:`j` a weight :math:`\beta_j(m)` for making detection
    :math:`m`, and :math:`\beta_j(0)` for making none. With their ratio :math:`b_{jm}`, it repeats

    .. math:: \mu_{jm} = \frac{b_{jm}}{1 + \sum_{m' \ne m} b_{jm'} \nu_{jm'}}, \qquad
              \nu_{jm} = \frac{1}{\xi_m + \sum_{j' \ne j} \mu_{j'm}}

    where :math:`\xi_m - 1` weighs a new object against clutter. That is exact where the gates
    form no loop. In a tight loop it is overconfident, so small loops are then solved exactly.
    With the stock ``PDAHypothesiser`` it stands in for ``JPDA``. For an association of
    your own, override :meth:`messages`.
    """

    hypothesiser: Hypothesiser = Property(
        doc='What gives each track its hypotheses: a miss and the candidate detections, each with '
            'a probability.')
    birth_ratio: float = Property(
        default=0.0,
        doc=r'The odds :math:`\xi - 1` that a detection of no track is of a new object, and not '
            'clutter. A :class:`MultisensorTracker` takes them from its initiator instead.')
    tolerance: float = Property(
        default=1e-4,
        doc='The iteration stops when no message changes by more than this share of itself.')
    max_iterations: int = Property(
        default=200, doc='The iteration stops after this many rounds, converged or not.')
    max_exact: int = Property(
        default=10,
        doc='A loop with up to this many detections (16 at most) is solved exactly. 0 leaves '
            'plain belief propagation, as in the paper.')

    def __init__(self, *args: object, **kwargs: object) -> None:
        super().__init__(*args, **kwargs)
        checks.non_negative('birth_ratio', self.birth_ratio)
        checks.non_negative('tolerance', self.tolerance)
        checks.whole_number('max_iterations', self.max_iterations)
        checks.whole_number('max_exact', self.max_exact, 0)

    def messages(self, objects: Array, detections: Array, log_ratios: Array,
                 log_births: Array) -> tuple[Array, Array]:
        r"""Solve one report's association. Override this to put in a method of your own.

        The problem is a graph, with an edge from each object to each detection in its gate.
        Object :math:`j` makes detection :math:`m` with a probability in proportion to
        :math:`b_{jm} \kappa_{jm}`, where a miss weighs 1. So from any marginal probabilities,
        :math:`\kappa_{jm} = p_{jm} / (p_{j0} \, b_{jm})`. A new object from detection
        :math:`m` gets the odds :math:`\iota_m (\xi_m - 1)`.

        Parameters
        ----------
        objects
            Each edge's object, as rising whole numbers. An object without an edge is left out.
        detections
            Each edge's detection, as an index into `log_births`.
        log_ratios
            Each edge's :math:`\log b_{jm}`: the weight of the pairing, against that of the
            object being missed or absent, and the detection being clutter.
        log_births
            Each detection's :math:`\log (\xi_m - 1)`: the weight of a new object, against
            that of clutter. It is minus infinity where none can start.

        Returns
        -------
        log_kappa
            For each edge. Minus infinity rules the pairing out.
        log_iota
            For each detection: the log chance that no object takes it, were births impossible.
        """
        return loops.messages(objects, detections, log_ratios, log_births, float(self.tolerance),
                              int(self.max_iterations), int(self.max_exact))

    def _solver(self) -> Messages:
        """Return `messages`, wrapped in a check of its results if it has been overridden."""
        if inherits(self, SPADataAssociator, 'messages'):
            return self.messages
        return self._checked_messages

    def _checked_messages(self, objects: Array, detections: Array, log_ratios: Array,
                          log_births: Array) -> tuple[Array, Array]:
        # The override gets copies, since the tracker goes on to use these arrays.
        log_kappa, log_iota = self.messages(
            objects.copy(), detections.copy(), log_ratios.copy(), log_births.copy())
        name = f'{type(self).__name__}.messages'
        return (_as_logs(f'the log_kappa of {name}', log_kappa, len(objects)),
                _as_logs(f'the log_iota of {name}', log_iota, len(log_births)))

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
                  **kwargs: object) -> Association | dict[Track, MultipleHypothesis]:
        """Map each track to its hypotheses, miss first, with their marginal probabilities.

        Keywords go to the hypothesiser. The tracker passes the beliefs about all its objects and
        one sensor's report, in place of tracks and detections, and gets their association.
        """
        if isinstance(detections, Report):
            assert isinstance(tracks, Beliefs)
            return self._associate_beliefs(tracks, detections, timestamp, kwargs)
        return self._associate_tracks(tracks, detections, timestamp, kwargs)

    def _associate_beliefs(self, beliefs: Beliefs, report: Report, timestamp: datetime.datetime,
                           keywords: dict[str, object]) -> Association:
        log_births = keywords['log_births']
        assert isinstance(log_births, np.ndarray)
        evaluation: Evaluation = self.hypothesiser.hypothesise(
            beliefs, report, timestamp, **keywords)
        return Association.of(evaluation, log_births, self._solver())

    def _associate_tracks(self, tracks: Iterable[Track], detections: Iterable[Detection],
                          timestamp: datetime.datetime,
                          keywords: dict[str, object]) -> dict[Track, MultipleHypothesis]:
        # Sums are taken in an order set by content, so that they round alike in every process.
        ordered = sorted(tracks, key=_sort_key)
        hypotheses = self.generate_hypotheses(ordered, detections, timestamp, **keywords)
        by_track = [_miss_first(hypotheses[track]) for track in ordered]
        log_weights = iter(self._weigh_edges(by_track))
        associations = {}
        for track, (miss, *edges) in zip(ordered, by_track):
            singles = [_with_log_weight(miss, 0.0)]
            singles += [_with_log_weight(edge, next(log_weights)) for edge in edges]
            associations[track] = MultipleHypothesis(singles, normalise=True)
        return associations

    def _weigh_edges(self, by_track: list[list[SingleHypothesis]]) -> Array:
        """Return log(b kappa) for each hypothesis that has a detection, track after track."""
        detection_indices: dict[Detection, int] = {}
        objects, detections, edge_logs = [], [], []
        for track_index, (miss, *edges) in enumerate(by_track):
            for edge in edges:
                objects.append(track_index)
                detections.append(
                    detection_indices.setdefault(edge.measurement, len(detection_indices)))
                log_miss = max(log_probability(miss), -association.MAX_LOG_RATIO)
                edge_logs.append(log_probability(edge) - log_miss)
        log_ratios = np.array(edge_logs, dtype=float)
        with np.errstate(divide='ignore'):
            log_births = np.log(np.full(len(detection_indices), float(self.birth_ratio)))
        solve = self._solver()
        log_kappa, _ = solve(np.array(objects, dtype=np.int64),
                             np.array(detections, dtype=np.int64), log_ratios, log_births)
        return np.minimum(log_ratios, association.MAX_LOG_RATIO) + log_kappa


def _as_logs(name: str, logs: Array, count: int) -> Array:
    """Return a copy as floats, or raise an error unless they are the logs of `count` weights."""
    logs = np.array(logs, dtype=float)
    if logs.shape != (count,):
        raise ValueError(f'{name} must be shaped {(count,)}, not {logs.shape}')
    is_valid = logs < np.inf
    if not is_valid.all():
        raise ValueError(f'{name} must be finite or minus infinity, not {logs[~is_valid][0]}')
    return logs


def _sort_key(state: State) -> list[float]:
    return np.array(state.state_vector, dtype=float).ravel().tolist()


def _miss_first(hypotheses: Sequence[SingleHypothesis]) -> list[SingleHypothesis]:
    """Order one track's hypotheses: the miss, and then the others by their detections' values."""
    misses = [single for single in hypotheses if not single]
    if len(misses) != 1 or not all(hasattr(single, 'probability') for single in hypotheses):
        raise TypeError('SPADataAssociator needs hypotheses with probabilities, one of them a '
                        'miss: use MixtureHypothesiser or PDAHypothesiser')
    edges = [single for single in hypotheses if single]
    return misses + sorted(edges, key=lambda edge: _sort_key(edge.measurement))


def _with_log_weight(single: SingleHypothesis, log_weight: float) -> SingleProbabilityHypothesis:
    return SingleProbabilityHypothesis(
        single.prediction, single.measurement, Probability(log_weight, log_value=True),
        single.measurement_prediction)
