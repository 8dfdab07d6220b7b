"""The association probabilities of a tracker's last scan, as Stone Soup hypotheses.

The tracker keeps them as arrays, and builds these objects only when its `associations` are read.
"""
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
from .core.jit import Array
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
    """Build an entry for each of the scan's reports, in the order of the sensors.

    `tracks` are the declared ones, by their labels.
    """
    posterior, reports = scan.outcome.posterior, scan.outcome.reports
    table = MarginalTable.of(scan.outcome.marginals, posterior.labels, reports)
    object_indices = dict(zip(tracks, posterior.labels.searchsorted(list(tracks)).tolist()))
    is_known = np.isin(posterior.labels, list(tracks)) & (posterior.labels < scan.first_label)
    predicted = scan.predicted._replace(timestamp=scan.stamp)
    predictions = {label: prediction_of(predicted, label, motion) for label in tracks}
    sensors_with_detections = {report.index for report in reports if report.count}
    associations = []
    for number in sorted(range(len(reports)), key=lambda number: reports[number].index):
        report = reports[number]
        if not report.count and report.index in sensors_with_detections:
            continue  # it stands only for the silence since that sensor's last detection
        rows = table.take(table.reports == number)
        hypotheses = {}
        for label, track in tracks.items():
            track_rows = rows.take(rows.objects == object_indices[label])
            miss = MissedDetection(timestamp=scan.stamp)
            hypotheses[track] = _hypotheses(report, track_rows, predictions[label], miss)
        births, clutter = _births_and_clutter(report, rows, posterior.existence, is_known)
        associations.append(ReportAssociation(sensors[report.index], hypotheses, births, clutter))
    return associations


def _hypotheses(report: Report, rows: MarginalTable, prediction: Prediction | None,
                miss: MissedDetection) -> MultipleHypothesis:
    """Build one object's hypotheses, from the `rows` that pair it with the report's detections."""
    prob_miss = max(1 - float(rows.probabilities.sum()), 0.0)
    singles = [SingleProbabilityHypothesis(prediction, miss, Probability(prob_miss))]
    pairings = sorted(zip(rows.detections.tolist(), rows.probabilities.tolist()))
    for detection, probability in pairings:
        associated = AssociatedDetection.of(report, detection, probability)
        singles.append(associated.hypothesis(prediction))
    return MultipleHypothesis(singles)


def _births_and_clutter(report: Report, rows: MarginalTable, existence: Array, is_known: Array,
                        ) -> tuple[dict[Detection, float], dict[Detection, float]]:
    """Share out, for each detection, the probability that no known object made it.

    An object is known if it is declared, and is older than this scan.
    """
    prob_known = rows.take(is_known[rows.objects]).origins(existence, report.count)
    prob_new = rows.take(~is_known[rows.objects]).origins(existence, report.count)
    # Reports are applied one by one, so the two may add up to a little more than one.
    prob_unknown = np.maximum(1 - prob_known, 0)
    prob_new = np.minimum(prob_new, prob_unknown)
    prob_clutter = prob_unknown - prob_new
    detections = report.members()
    return dict(zip(detections, prob_new.tolist())), dict(zip(detections, prob_clutter.tolist()))


def merge_tag_associations(
        by_tag: Sequence[Sequence[ReportAssociation]],
        sensors: Sequence[SensorProfile | TDOASensor]) -> list[ReportAssociation]:
    """Merge the associations of several tags, which are tracked apart, into one list.

    The first reports that a sensor has for each tag make one entry. So do its second, and so on.
    """
    by_sensor: dict[int, list[ReportAssociation]] = {id(sensor): [] for sensor in sensors}
    for tag_entries in by_tag:
        for sensor_id, entries in groupby(tag_entries, lambda entry: id(entry.sensor)):
            merged = by_sensor[sensor_id]
            for number, entry in enumerate(entries):
                if number == len(merged):
                    merged.append(ReportAssociation(entry.sensor, {}, {}, {}))
                merged[number].hypotheses.update(entry.hypotheses)
                merged[number].births.update(entry.births)
                merged[number].clutter.update(entry.clutter)
    return [entry for merged in by_sensor.values() for entry in merged]
