"""The stored form of a tracker's last scan. Parts and reports are referred to by number."""
from ..batch.beliefs import Beliefs
from ..batch.calling import Context
from ..batch.hits import Claims, Hits, reports_of
from ..batch.poses import Pose
from ..batch.progress import Outcome, ScanInProgress
from ..batch.report import Report
from . import Plain, fields, scans, trials

BELIEFS = ('offsets', 'weights', 'means', 'covars', 'audibility', 'log_odds', 'labels',
           'timestamp', 'angles', 'modes')
SCAN = ('stamp', 'duration', 'first_label', 'next_label', 'turn', 'next_turn', 'missed',
        'replayed', 'is_first')
OUTCOME = ('next_label', 'missed')
REPORT = ('sensor', 'index', 'group', 'exposure', 'backlog', 'present_model')
POSE = ('time', 'model')
HITS = ('labels', 'detections', 'probabilities')
CLAIMS = ('labels', 'log_odds', 'log_missed', 'log_totals', 'objects', 'detections', 'log_ratios')


def _entries(form: Plain, names: tuple[str, ...]) -> Plain:
    return {name: form[name] for name in names}


def save(scan: ScanInProgress) -> Plain:
    outcome = scan.outcome
    reports = list(dict.fromkeys(
        [*scan.reports, *outcome.reports, *reports_of(outcome.hits),
         *trials.reports_in(scan.trials), *trials.reports_in(outcome.trials)]))
    parts = list(dict.fromkeys([*(part for own in scan.received.values() for part in own),
                                *(part for report in reports for part in report.parts)]))
    part_numbers = {part: number for number, part in enumerate(parts)}
    report_numbers = {report: number for number, report in enumerate(reports)}

    def hits(own: Hits) -> Plain:
        return {**fields(own, HITS), 'report': report_numbers[own.report],
                'claims': own.claims and fields(own.claims, CLAIMS)}

    return {
        **fields(scan, SCAN), 'trials': trials.save(scan.trials, report_numbers),
        'predicted': fields(scan.predicted, BELIEFS), 'updated': fields(scan.updated, BELIEFS),
        'previous': [fields(own, BELIEFS) for own in scan.previous or ()] or None,
        'parts': scans.save(parts),
        'last_poses': {index: fields(pose, POSE) for index, pose in scan.last_poses.items()},
        'received': {index: [part_numbers[part] for part in own]
                     for index, own in scan.received.items()},
        'reports': [{**fields(report, REPORT), 'timestamp': report.timestamp,
                     'parts': [part_numbers[part] for part in report.parts]}
                    for report in reports],
        'num_applied': len(scan.reports), 'hits': list(map(hits, scan.hits)),
        'outcome': {
            **fields(outcome, OUTCOME), 'hits': list(map(hits, outcome.hits)),
            'reports': [report_numbers[report] for report in outcome.reports],
            'posterior': fields(outcome.posterior, BELIEFS),
            'carried': fields(outcome.carried, BELIEFS),
            'trials': trials.save(outcome.trials, report_numbers)}}


def load(form: Plain) -> ScanInProgress:
    parts, angles = scans.load_parts(form['parts']), form['predicted']['angles']
    reports = [Report(parts=[parts[number] for number in own['parts']],
                      context=Context(own['timestamp'], angles), **_entries(own, REPORT))
               for own in form['reports']]

    def hits(own: Plain) -> Hits:
        return Hits(reports[own['report']], claims=own['claims'] and Claims(**own['claims']),
                    **_entries(own, HITS))

    outcome = form['outcome']
    return ScanInProgress(
        trials=trials.load(form['trials'], reports),
        predicted=Beliefs(**form['predicted']), updated=Beliefs(**form['updated']),
        previous=form['previous'] and [Beliefs(**own) for own in form['previous']],
        last_poses={index: Pose(**pose) for index, pose in form['last_poses'].items()},
        received={index: [parts[number] for number in own]
                  for index, own in form['received'].items()},
        reports=reports[:form['num_applied']], hits=list(map(hits, form['hits'])),
        outcome=Outcome(
            Beliefs(**outcome['posterior']), Beliefs(**outcome['carried']),
            list(map(hits, outcome['hits'])), **_entries(outcome, OUTCOME),
            reports=[reports[number] for number in outcome['reports']],
            trials=trials.load(outcome['trials'], reports)),
        **_entries(form, SCAN))
