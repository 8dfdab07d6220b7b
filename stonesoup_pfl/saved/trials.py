"""The stored form of what a ghost resolver carries. Reports are referred to by number."""
from collections.abc import Mapping, Sequence

from ..batch.report import Report
from ..support.versions import Plain
from ..trajectory.memory import Memory
from ..trajectory.recent import RecentScan, TrackState
from ..trajectory.suspects import Suspects, Suspicion
from . import fields

STATE = ('mean', 'covar', 'existence')
SUSPICION = ('since', 'due', 'deadline', 'wait')


def reports_in(trials: object) -> list[Report]:
    if not isinstance(trials, Memory):
        return []
    return [report for scan in trials.scans for report in scan.reports]


def save(trials: object, numbers: Mapping[Report, int]) -> Plain:
    if not isinstance(trials, Memory):  # there is none yet, or an override keeps its own
        return {'other': trials}
    scans = [{'time': scan.time, 'reports': [numbers[report] for report in scan.reports],
              'holders': scan.holders, 'has_past': scan.has_past,
              'states': {label: fields(state, STATE) for label, state in scan.states.items()}}
             for scan in trials.scans]
    return {'last_scan': trials.last_scan, 'scans': scans, 'doubts': dict(trials.doubts),
            'allowance': trials.allowance, 'log_ratios': dict(trials.suspects.log_ratios),
            'suspicions': {labels: fields(suspicion, SUSPICION)
                           for labels, suspicion in trials.suspects.suspicions.items()}}


def load(form: Plain, reports: Sequence[Report]) -> object:
    if 'other' in form:
        return form['other']
    scans = [RecentScan(scan['time'], [reports[number] for number in scan['reports']],
                        scan['holders'],
                        {label: TrackState(**state) for label, state in scan['states'].items()},
                        scan['has_past'])
             for scan in form['scans']]
    suspicions = {labels: Suspicion(**one) for labels, one in form['suspicions'].items()}
    return Memory(form['last_scan'], scans, Suspects(form['log_ratios'], suspicions),
                  form['doubts'], form['allowance'])
