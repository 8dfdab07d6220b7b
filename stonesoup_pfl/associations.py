"""Who made which detection, as a tracker's last scan left it."""
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import groupby

import numpy as np
from stonesoup.models.transition import TransitionModel
from stonesoup.types.detection import Detection, MissedDetection
from stonesoup.types.hypothesis import SingleProbabilityHypothesis
from stonesoup.types.multihypothesis import MultipleHypothesis
from stonesoup.types.numeric import Probability
from stonesoup.types.prediction import Prediction
from stonesoup.types.track import Track

from .batch.hypotheses import AssociatedDetection
from .batch.report import Report
from .filtering.declaration import prediction_of
from .filtering.marginals import MarginalTable
from .filtering.progress import ScanInProgress
from .sensor import SensorProfile, TDOASensor


@dataclass(frozen=True)
class ReportAssociation:
    r"""The association probabilities of one sensor's report.

    With :math:`r_j` the existence of track :math:`j` after the scan, and :math:`p_{jm}` the
    probability of its hypothesis for detection :math:`m`,

    .. math:: \sum_j r_j \, p_{jm} + \text{births}_m + \text{clutter}_m = 1

    The sum leaves out a track in the first scan of its object, since that counts as a birth.

    Sensors are applied in turn, so a report's probabilities take account of the reports that were
    applied before it, and not of later ones.
    """

    sensor: SensorProfile | TDOASensor  #: one of the tracker's ``sensors``
    #: For each declared track: its miss, and then each detection that it may have made. Their
    #: probabilities are given that the track exists, and add up to one.
    hypotheses: dict[Track, MultipleHypothesis]
    #: For each detection: the probability that its object is new in this scan, or not declared.
    births: dict[Detection, float]
    #: For each detection: the probability that it is false.
    clutter: dict[Detection, float]


def associations_of(scan: ScanInProgress, sensors: Sequence[SensorProfile | TDOASensor],
                    tracks: Mapping[int, Track],
                    motion: TransitionModel) -> list[ReportAssociation]:
    """In the order of the sensors. `tracks` are the declared ones, by their labels."""
    posterior, reports = scan.outcome.posterior, scan.outcome.reports
    pairings = MarginalTable.of(scan.outcome.marginals, posterior.labels, reports)
    places = dict(zip(tracks, posterior.labels.searchsorted(list(tracks)).tolist()))
    is_known = np.isin(posterior.labels, list(tracks)) & (posterior.labels < scan.first_label)
    predicted = scan.predicted._replace(timestamp=scan.stamp)
    predictions = {label: prediction_of(predicted, label, motion) for label in tracks}
    with_detections = {report.index for report in reports if report.count}
    associations = []
    for number, report in sorted(enumerate(reports), key=lambda pair: pair[1].index):
        if not report.count and report.index in with_detections:
            continue  # the time since the last report of a sensor of events
        rows = pairings.take(pairings.reports == number)
        hypotheses = {
            track: _hypotheses(report, rows.take(rows.objects == places[label]),
                               predictions[label], MissedDetection(timestamp=scan.stamp))
            for label, track in tracks.items()}
        # Reports are applied one by one, so these may add up to a little more than one.
        known = rows.take(is_known[rows.objects]).origins(posterior.existence, report.count)
        unclaimed = np.maximum(1 - known, 0)
        new = np.minimum(
            rows.take(~is_known[rows.objects]).origins(posterior.existence, report.count),
            unclaimed)
        detections = report.members()
        associations.append(ReportAssociation(
            sensors[report.index], hypotheses, dict(zip(detections, new.tolist())),
            dict(zip(detections, (unclaimed - new).tolist()))))
    return associations


def join(by_tag: Sequence[Sequence[ReportAssociation]],
         sensors: Sequence[SensorProfile | TDOASensor]) -> list[ReportAssociation]:
    """A sensor's first reports of all tags make one entry. So do its second, and so on."""
    joined: dict[int, list[ReportAssociation]] = {id(sensor): [] for sensor in sensors}
    for entries in by_tag:
        for key, of_one_sensor in groupby(entries, lambda entry: id(entry.sensor)):
            for number, entry in enumerate(of_one_sensor):
                if number == len(joined[key]):
                    joined[key].append(ReportAssociation(entry.sensor, {}, {}, {}))
                joined[key][number].hypotheses.update(entry.hypotheses)
                joined[key][number].births.update(entry.births)
                joined[key][number].clutter.update(entry.clutter)
    return [entry for entries in joined.values() for entry in entries]


def _hypotheses(report: Report, rows: MarginalTable, prediction: Prediction | None,
                miss: MissedDetection) -> MultipleHypothesis:
    """Of one object, whose pairings with the report's detections are the `rows`."""
    prob_miss = max(1 - float(rows.probabilities.sum()), 0.0)
    singles = [SingleProbabilityHypothesis(prediction, miss, Probability(prob_miss))]
    for detection, probability in sorted(zip(rows.detections.tolist(),
                                             rows.probabilities.tolist())):
        singles.append(
            AssociatedDetection.of(report, detection, probability).hypothesis(prediction)
        )
    return MultipleHypothesis(singles)
