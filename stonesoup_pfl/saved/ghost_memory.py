"""The stored form of what a ghost resolver carries. Reports are referred to by number.

Before the first scan there is no `Memory`, and a subclass of the resolver may carry anything in
its place. Such a value is stored as it is, under the key `other`.
"""
from collections.abc import Mapping, Sequence

from ..batch.report import Report
from ..support.versions import Plain
from ..trajectory.memory import Memory
from ..trajectory.recent import RecentScan, TrackState
from ..trajectory.suspects import Suspects, Suspicion


def reports_in_memory(memory: object) -> list[Report]:
    if not isinstance(memory, Memory):
        return []
    return [report for scan in memory.scans for report in scan.reports]


def save_memory(memory: object, report_numbers: Mapping[Report, int]) -> Plain:
    if not isinstance(memory, Memory):
        return {'other': memory}
    suspicions = {
        labels: {'since': suspicion.since, 'due': suspicion.due, 'deadline': suspicion.deadline,
                 'wait': suspicion.wait}
        for labels, suspicion in memory.suspects.suspicions.items()}
    return {'last_scan': memory.last_scan,
            'scans': [_save_scan(scan, report_numbers) for scan in memory.scans],
            'doubts': dict(memory.inflations), 'allowance': memory.fit_budget,
            'log_ratios': dict(memory.suspects.log_ratios), 'suspicions': suspicions}


def load_memory(form: Plain, reports: Sequence[Report]) -> object:
    if 'other' in form:
        return form['other']
    scans = [_load_scan(scan, reports) for scan in form['scans']]
    suspicions = {
        labels: Suspicion(stored['since'], stored['due'], stored['deadline'], stored['wait'])
        for labels, stored in form['suspicions'].items()}
    return Memory(form['last_scan'], scans, Suspects(form['log_ratios'], suspicions),
                  form['doubts'], form['allowance'])


def _save_scan(scan: RecentScan, report_numbers: Mapping[Report, int]) -> Plain:
    states = {label: {'mean': state.mean, 'covar': state.covar, 'existence': state.existence}
              for label, state in scan.states.items()}
    return {'time': scan.time, 'reports': [report_numbers[report] for report in scan.reports],
            'holders': scan.holders, 'has_past': scan.has_past, 'states': states}


def _load_scan(form: Plain, reports: Sequence[Report]) -> RecentScan:
    states = {label: TrackState(state['mean'], state['covar'], state['existence'])
              for label, state in form['states'].items()}
    return RecentScan(form['time'], [reports[number] for number in form['reports']],
                      form['holders'], states, form['has_past'])
