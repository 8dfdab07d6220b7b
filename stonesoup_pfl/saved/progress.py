"""The stored form of a tracker's last scan. Parts and reports are referred to by number."""
from collections.abc import Callable

from ..batch.beliefs import Beliefs
from ..batch.calling import Context
from ..batch.challenges import Challenge, Rival
from ..batch.hits import Claims, Hits, reports_of
from ..batch.misfits import Misfits
from ..batch.poses import Pose
from ..batch.progress import Outcome, ScanInProgress
from ..batch.report import Report
from ..batch.swaps import Trials
from ..batch.watch import Watch
from . import Plain, fields, scans

BELIEFS = ('offsets', 'weights', 'means', 'covars', 'audibility', 'log_odds', 'labels',
           'timestamp', 'angles', 'modes')
SCAN = ('stamp', 'duration', 'first_label', 'next_label', 'turn', 'next_turn', 'missed',
        'replayed', 'is_first')
OUTCOME = ('next_label', 'missed')
REPORT = ('sensor', 'index', 'group', 'exposure', 'backlog')
POSE = ('time', 'model')
HITS = ('labels', 'detections', 'probabilities')
CLAIMS = ('labels', 'log_odds', 'log_missed', 'log_totals', 'objects', 'detections', 'log_ratios')
TRIALS = ('keys', 'means', 'covars', 'scores', 'timestamp')
MISFITS = ('labels', 'scores', 'ages', 'searches', 'waits')
RIVAL = ('ousted', 'score', 'age')


def _entries(form: Plain, names: tuple[str, ...]) -> Plain:
    return {name: form[name] for name in names}


def save(scan: ScanInProgress) -> Plain:
    outcome = scan.outcome
    recent = [own for watch in (scan.watch, outcome.watch) if watch for own, _ in watch.recent]
    reports = list(dict.fromkeys(
        [*scan.reports, *outcome.reports, *reports_of([*outcome.hits, *recent])]))
    parts = list(dict.fromkeys([*(part for own in scan.received.values() for part in own),
                                *(part for report in reports for part in report.parts)]))
    numbers = {one: number for own in (parts, reports) for number, one in enumerate(own)}

    def hits(own: Hits) -> Plain:
        return {**fields(own, HITS), 'report': numbers[own.report],
                'claims': own.claims and fields(own.claims, CLAIMS)}

    return {
        **fields(scan, SCAN), 'watch': scan.watch and _save_watch(scan.watch, hits),
        'predicted': fields(scan.predicted, BELIEFS), 'updated': fields(scan.updated, BELIEFS),
        'previous': [fields(own, BELIEFS) for own in scan.previous or ()] or None,
        'parts': scans.save(parts),
        'last_poses': {index: fields(pose, POSE) for index, pose in scan.last_poses.items()},
        'received': {index: [numbers[part] for part in own]
                     for index, own in scan.received.items()},
        'reports': [{**fields(report, REPORT), 'timestamp': report.timestamp,
                     'parts': [numbers[part] for part in report.parts]} for report in reports],
        'num_applied': len(scan.reports), 'hits': list(map(hits, scan.hits)),
        'outcome': {
            **fields(outcome, OUTCOME), 'hits': list(map(hits, outcome.hits)),
            'reports': [numbers[report] for report in outcome.reports],
            'posterior': fields(outcome.posterior, BELIEFS),
            'carried': fields(outcome.carried, BELIEFS),
            'watch': outcome.watch and _save_watch(outcome.watch, hits)}}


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
        watch=form['watch'] and _load_watch(form['watch'], hits),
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
            watch=outcome['watch'] and _load_watch(outcome['watch'], hits)),
        **_entries(form, SCAN))


def _save_watch(watch: Watch, hits: Callable[[Hits], Plain]) -> Plain:
    return {
        'swaps': watch.swaps and fields(watch.swaps, TRIALS),
        'misfits': fields(watch.misfits, MISFITS),
        'challenges': [{'tracks': fields(own.tracks, BELIEFS), 'rivals': [
            {**fields(rival, RIVAL), 'objects': fields(rival.objects, BELIEFS)}
            for rival in own.rivals]} for own in watch.challenges],
        'recent': [(hits(own), age) for own, age in watch.recent]}


def _load_watch(form: Plain, hits: Callable[[Plain], Hits]) -> Watch:
    return Watch(
        form['swaps'] and Trials(**form['swaps']),
        Misfits(**form['misfits']) if form['misfits'] else Misfits.none(),
        [Challenge(Beliefs(**own['tracks']), [
            Rival(objects=Beliefs(**rival['objects']), **_entries(rival, RIVAL))
            for rival in own['rivals']]) for own in form['challenges']],
        [(hits(own), age) for own, age in form['recent']])
