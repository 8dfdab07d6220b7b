"""The stored form of a tracker's last scan. Parts and reports are referred to by number."""
from ..batch.beliefs import Beliefs
from ..batch.calling import Context
from ..batch.poses import Pose
from ..batch.report import Report
from ..batch.scan import load_parts, save_parts
from ..filtering.marginals import AssociationGraph, Marginals, reports_of
from ..filtering.progress import Outcome, ScanInProgress
from ..support.versions import Plain
from . import fields, trials

BELIEFS = ('offsets', 'weights', 'means', 'covars', 'audibility', 'log_odds', 'labels',
           'timestamp', 'angles', 'modes')
SCAN = (
    'stamp',
    'duration',
    'first_label',
    'next_label',
    'turn',
    'next_turn',
    'replayed',
    'is_first',
)
REPORT = ('sensor', 'index', 'group', 'exposure', 'present_model')
POSE = ('time', 'model')
HITS = ('labels', 'detections', 'probabilities')
CLAIMS = ('labels', 'log_odds', 'log_missed', 'log_totals', 'objects', 'detections', 'log_ratios')


def _entries(form: Plain, names: tuple[str, ...]) -> Plain:
    return {name: form[name] for name in names}


def save(scan: ScanInProgress) -> Plain:
    outcome = scan.outcome
    reports = list(dict.fromkeys(
        [*scan.reports, *outcome.reports, *reports_of(outcome.marginals),
         *trials.reports_in(scan.ghost_memory), *trials.reports_in(outcome.ghost_memory)]))
    parts = list(dict.fromkeys([*(part for own in scan.received.values() for part in own),
                                *(part for report in reports for part in report.parts)]))
    part_numbers = {part: number for number, part in enumerate(parts)}
    report_numbers = {report: number for number, report in enumerate(reports)}

    def marginals(own: Marginals) -> Plain:
        return {**fields(own, HITS), 'report': report_numbers[own.report],
                'claims': own.graph and fields(own.graph, CLAIMS)}

    return {
        **fields(scan, SCAN), 'missed': scan.undetected,
        'trials': trials.save(scan.ghost_memory, report_numbers),
        'predicted': fields(scan.predicted, BELIEFS), 'updated': fields(scan.updated, BELIEFS),
        'previous': [fields(own, BELIEFS) for own in scan.previous or ()] or None,
        'parts': save_parts(parts),
        'last_poses': {index: fields(pose, POSE) for index, pose in scan.last_poses.items()},
        'received': {index: [part_numbers[part] for part in own]
                     for index, own in scan.received.items()},
        'reports': [{**fields(report, REPORT), 'timestamp': report.timestamp,
                     'backlog': report.undetected_ratio,
                     'parts': [part_numbers[part] for part in report.parts]}
                    for report in reports],
        'num_applied': len(scan.reports), 'hits': list(map(marginals, scan.marginals)),
        'outcome': {
            'next_label': outcome.next_label, 'missed': outcome.undetected,
            'hits': list(map(marginals, outcome.marginals)),
            'reports': [report_numbers[report] for report in outcome.reports],
            'posterior': fields(outcome.posterior, BELIEFS),
            'carried': fields(outcome.carried, BELIEFS),
            'trials': trials.save(outcome.ghost_memory, report_numbers)}}


def load(form: Plain) -> ScanInProgress:
    parts, angles = load_parts(form['parts']), form['predicted']['angles']
    reports = [Report(parts=[parts[number] for number in own['parts']],
                      context=Context(own['timestamp'], angles), undetected_ratio=own['backlog'],
                      **_entries(own, REPORT))
               for own in form['reports']]

    def marginals(own: Plain) -> Marginals:
        return Marginals(
            reports[own['report']],
            graph=own['claims'] and AssociationGraph(**own['claims']),
            **_entries(own, HITS),
        )

    outcome = form['outcome']
    return ScanInProgress(
        ghost_memory=trials.load(form['trials'], reports), undetected=form['missed'],
        predicted=Beliefs(**form['predicted']), updated=Beliefs(**form['updated']),
        previous=form['previous'] and [Beliefs(**own) for own in form['previous']],
        last_poses={index: Pose(**pose) for index, pose in form['last_poses'].items()},
        received={index: [parts[number] for number in own]
                  for index, own in form['received'].items()},
        reports=reports[:form['num_applied']], marginals=list(map(marginals, form['hits'])),
        outcome=Outcome(
            Beliefs(**outcome['posterior']), Beliefs(**outcome['carried']),
            list(map(marginals, outcome['hits'])), outcome['next_label'],
            undetected=outcome['missed'],
            reports=[reports[number] for number in outcome['reports']],
            ghost_memory=trials.load(outcome['trials'], reports)),
        **_entries(form, SCAN))
