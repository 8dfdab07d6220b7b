"""The stored form of a tracker's last scan, which a further call may yet add to.

Reports and their parts are shared between several records. So each is stored once, in a list, and
is referred to by its number there.
"""
from collections.abc import Mapping, Sequence

from ..batch.beliefs import Beliefs
from ..batch.calling import Context
from ..batch.measurements import Measurements
from ..batch.poses import Pose
from ..batch.report import Report
from ..batch.scan import load_parts, save_parts
from ..filtering.marginals import AssociationGraph, Marginals, reports_of
from ..filtering.progress import Outcome, ScanInProgress
from ..support.angular import Angles
from ..support.versions import Plain
from .ghost_memory import load_memory, reports_in_memory, save_memory


def save(scan: ScanInProgress) -> Plain:
    # The scan's own reports come first, so that their count says which they are.
    reports = [*scan.reports, *scan.outcome.reports, *reports_of(scan.outcome.marginals),
               *reports_in_memory(scan.ghost_memory),
               *reports_in_memory(scan.outcome.ghost_memory)]
    report_numbers = {report: number for number, report in enumerate(dict.fromkeys(reports))}
    parts = [part for sensor_parts in scan.received.values() for part in sensor_parts]
    parts += [part for report in report_numbers for part in report.parts]
    part_numbers = {part: number for number, part in enumerate(dict.fromkeys(parts))}
    previous = [_save_beliefs(beliefs) for beliefs in scan.previous] if scan.previous else None
    return {
        'parts': save_parts(list(part_numbers)),
        'reports': [_save_report(report, part_numbers) for report in report_numbers],
        'num_applied': len(scan.reports),
        'stamp': scan.stamp,
        'duration': scan.duration,
        'previous': previous,
        'predicted': _save_beliefs(scan.predicted),
        'updated': _save_beliefs(scan.updated),
        'outcome': _save_outcome(scan.outcome, report_numbers),
        'first_label': scan.first_label,
        'next_label': scan.next_label,
        'turn': scan.turn,
        'next_turn': scan.next_turn,
        'trials': save_memory(scan.ghost_memory, report_numbers),
        'missed': scan.undetected,
        'replayed': scan.replayed,
        'last_poses': {index: {'time': pose.time, 'model': pose.model}
                       for index, pose in scan.last_poses.items()},
        'received': {index: [part_numbers[part] for part in sensor_parts]
                     for index, sensor_parts in scan.received.items()},
        'hits': [_save_marginals(marginals, report_numbers) for marginals in scan.marginals],
        'is_first': scan.is_first}


def load(form: Plain) -> ScanInProgress:
    parts = load_parts(form['parts'])
    predicted = _load_beliefs(form['predicted'])
    reports = [_load_report(report, parts, predicted.angles) for report in form['reports']]
    previous = None
    if form['previous'] is not None:
        previous = [_load_beliefs(beliefs) for beliefs in form['previous']]
    return ScanInProgress(
        reports=reports[:form['num_applied']],
        stamp=form['stamp'],
        duration=form['duration'],
        previous=previous,
        predicted=predicted,
        updated=_load_beliefs(form['updated']),
        outcome=_load_outcome(form['outcome'], reports),
        first_label=form['first_label'],
        next_label=form['next_label'],
        turn=form['turn'],
        next_turn=form['next_turn'],
        ghost_memory=load_memory(form['trials'], reports),
        undetected=form['missed'],
        replayed=form['replayed'],
        last_poses={index: Pose(pose['time'], pose['model'])
                    for index, pose in form['last_poses'].items()},
        received={index: [parts[number] for number in numbers]
                  for index, numbers in form['received'].items()},
        marginals=[_load_marginals(marginals, reports) for marginals in form['hits']],
        is_first=form['is_first'])


def _save_outcome(outcome: Outcome, report_numbers: Mapping[Report, int]) -> Plain:
    return {
        'posterior': _save_beliefs(outcome.posterior),
        'carried': _save_beliefs(outcome.carried),
        'hits': [_save_marginals(marginals, report_numbers) for marginals in outcome.marginals],
        'next_label': outcome.next_label,
        'trials': save_memory(outcome.ghost_memory, report_numbers),
        'missed': outcome.undetected,
        'reports': [report_numbers[report] for report in outcome.reports]}


def _load_outcome(form: Plain, reports: Sequence[Report]) -> Outcome:
    return Outcome(
        posterior=_load_beliefs(form['posterior']),
        carried=_load_beliefs(form['carried']),
        marginals=[_load_marginals(marginals, reports) for marginals in form['hits']],
        next_label=form['next_label'],
        ghost_memory=load_memory(form['trials'], reports),
        undetected=form['missed'],
        reports=[reports[number] for number in form['reports']])


def _save_beliefs(beliefs: Beliefs) -> Plain:
    return {'offsets': beliefs.offsets, 'weights': beliefs.weights, 'means': beliefs.means,
            'covars': beliefs.covars, 'audibility': beliefs.audibility,
            'log_odds': beliefs.log_odds, 'labels': beliefs.labels,
            'timestamp': beliefs.timestamp, 'angles': beliefs.angles, 'modes': beliefs.modes}


def _load_beliefs(form: Plain) -> Beliefs:
    return Beliefs(form['offsets'], form['weights'], form['means'], form['covars'],
                   form['audibility'], form['log_odds'], form['labels'], form['timestamp'],
                   form['angles'], modes=form.get('modes'))  # version 1 had no modes


def _save_report(report: Report, part_numbers: Mapping[Measurements, int]) -> Plain:
    return {'sensor': report.sensor, 'parts': [part_numbers[part] for part in report.parts],
            'timestamp': report.timestamp, 'index': report.index, 'group': report.group,
            'exposure': report.exposure, 'backlog': report.undetected_ratio,
            'present_model': report.present_model}


def _load_report(form: Plain, parts: Sequence[Measurements], angles: Angles) -> Report:
    return Report(sensor=form['sensor'], parts=[parts[number] for number in form['parts']],
                  context=Context(form['timestamp'], angles), index=form['index'],
                  group=form['group'], exposure=form['exposure'], undetected_ratio=form['backlog'],
                  present_model=form['present_model'])


def _save_marginals(marginals: Marginals, report_numbers: Mapping[Report, int]) -> Plain:
    graph = None if marginals.graph is None else _save_graph(marginals.graph)
    return {'report': report_numbers[marginals.report], 'labels': marginals.labels,
            'detections': marginals.detections, 'probabilities': marginals.probabilities,
            'claims': graph}


def _load_marginals(form: Plain, reports: Sequence[Report]) -> Marginals:
    graph = None if form['claims'] is None else _load_graph(form['claims'])
    return Marginals(reports[form['report']], form['labels'], form['detections'],
                     form['probabilities'], graph)


def _save_graph(graph: AssociationGraph) -> Plain:
    return {'labels': graph.labels, 'log_odds': graph.log_odds, 'log_missed': graph.log_missed,
            'log_totals': graph.log_totals, 'objects': graph.objects,
            'detections': graph.detections, 'log_ratios': graph.log_ratios}


def _load_graph(form: Plain) -> AssociationGraph:
    return AssociationGraph(form['labels'], form['log_odds'], form['log_missed'],
                            form['log_totals'], form['objects'], form['detections'],
                            form['log_ratios'])
