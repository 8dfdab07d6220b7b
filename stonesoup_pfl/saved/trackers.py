"""The stored form of a `MultisensorTracker`: its tracks, and its last scan, which may go on."""
from ..batch.beliefs import Beliefs
from ..batch.calling import Context
from ..batch.declaration import History, Register
from ..batch.progress import ScanInProgress
from ..batch.report import Hits, Report
from ..batch.swaps import Trials
from . import KEY, VERSION, Plain, check_version, scans, version1

BELIEFS = ('offsets', 'weights', 'means', 'covars', 'audibility', 'log_odds', 'labels',
           'timestamp', 'angles')
TRIALS = ('keys', 'means', 'covars', 'scores', 'timestamp')
HISTORY = ('track', 'trimmed', 'waiting', 'rejoined')
SCAN = ('time', 'duration', 'first_label', 'next_label', 'turn', 'next_turn', 'replayed')
REPORT = ('sensor', 'index', 'group', 'exposure')
HITS = ('labels', 'detections', 'probabilities')
SCAN_BELIEFS, SCAN_TRIALS = ('predicted', 'updated', 'posterior'), ('trials', 'next_trials')


def _fields(value: object, names: tuple[str, ...]) -> Plain:
    return {name: getattr(value, name) for name in names}


def _entries(form: Plain, names: tuple[str, ...]) -> Plain:
    return {name: form[name] for name in names}


def save(attributes: Plain) -> Plain:
    """An iterator cannot be saved. The copy reads its detector again, up to where this one is."""
    state = dict(attributes, _source=None)
    scan, register = state.pop('_scan'), state.pop('_register')
    return state | {KEY: {
        'version': VERSION, 'scan': scan and _save_scan(scan),
        'histories': {label: _fields(own, HISTORY) for label, own in register.histories.items()},
        'declared': list(register.declared), 'reserved_ids': list(register.reserved_ids),
        'last_id': register.last_id, 'early_metadata': register.early_metadata}}


def load(state: Plain) -> Plain:
    attributes = dict(state) if KEY in state else version1.tracker(state)
    form = check_version(attributes.pop(KEY))
    return attributes | {
        '_scan': form['scan'] and _load_scan(form['scan']),
        '_register': Register({label: History(**own) for label, own in form['histories'].items()},
                              set(form['declared']), set(form['reserved_ids']), form['last_id'],
                              form['early_metadata'])}


def _save_scan(scan: ScanInProgress) -> Plain:
    """Parts and reports are stored once, and referred to by number."""
    parts = list(dict.fromkeys([*(part for own in scan.received.values() for part in own),
                                *(part for report in scan.reports for part in report.parts)]))
    numbers = {part: number for number, part in enumerate(parts)}
    return {
        **_fields(scan, SCAN),
        **{name: _fields(own, BELIEFS) for name, own in _fields(scan, SCAN_BELIEFS).items()},
        **{name: own and _fields(own, TRIALS) for name, own in _fields(scan, SCAN_TRIALS).items()},
        'previous': [_fields(own, BELIEFS) for own in scan.previous or ()] or None,
        'parts': scans.save(parts),
        'received': {index: [numbers[part] for part in own]
                     for index, own in scan.received.items()},
        'reports': [{**_fields(report, REPORT), 'timestamp': report.timestamp,
                     'parts': [numbers[part] for part in report.parts]}
                    for report in scan.reports],
        'hits': [{**_fields(own, HITS), 'report': scan.reports.index(own.report)}
                 for own in scan.hits]}


def _load_scan(form: Plain) -> ScanInProgress:
    parts, angles = scans.load_parts(form['parts']), form['predicted']['angles']
    reports = [Report(parts=[parts[number] for number in own['parts']],
                      context=Context(own['timestamp'], angles), **_entries(own, REPORT))
               for own in form['reports']]
    fields = (_entries(form, SCAN) | {name: Beliefs(**form[name]) for name in SCAN_BELIEFS}
              | {name: form[name] and Trials(**form[name]) for name in SCAN_TRIALS})
    return ScanInProgress(
        previous=form['previous'] and [Beliefs(**own) for own in form['previous']],
        received={index: [parts[number] for number in own]
                  for index, own in form['received'].items()},
        reports=reports,
        hits=[Hits(reports[own['report']], **_entries(own, HITS)) for own in form['hits']],
        **fields)
