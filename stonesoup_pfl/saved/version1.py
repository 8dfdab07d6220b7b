"""Read what version 1 stored, which named internal classes that no longer exist.

`old_names` puts a stand-in under each of those names. The stand-ins only hold the stored values,
which are then turned into the plain forms of version 2.

Version 1 had its own words. Its *report* is our part, its *look* is our report, and its *hits* are
our marginals.
"""
import datetime
from types import SimpleNamespace

import numpy as np
from stonesoup.types.hypothesis import SingleProbabilityHypothesis
from stonesoup.types.multihypothesis import MultipleHypothesis
from stonesoup.types.numeric import Probability

from ..batch.scan import Scan, load_part
from ..support.versions import Plain
from . import KEY

BELIEFS_FIELDS = ('offsets', 'weights', 'means', 'covars', 'audibility', 'log_odds', 'labels',
                  'timestamp')
#: What to build for a tag in YAML that names an internal class.
YAML_CLASSES = {'declaration.ScanHypothesis': MultipleHypothesis}


class _Attributes(SimpleNamespace):
    """Stands in for an ordinary class."""


class _Fields(tuple):
    """Stands in for a named tuple."""

    def __new__(cls, *values: object) -> '_Fields':
        return super().__new__(cls, values)


class _Report:
    def __setstate__(self, state: tuple[None, Plain]) -> None:
        _, slots = state
        self.form = dict(slots)
        self.form['clicks'] = self.form.pop('times')
        self.part = load_part(self.form)


class _Scan(Scan):
    def __setstate__(self, state: Plain) -> None:
        super().__init__([report.part for report in state['reports']])
        # This is `self.__class__ = Scan`, past the property with which a Scan passes for a set.
        vars(object)['__class__'].__set__(self, Scan)


class _ScanHypothesis(MultipleHypothesis):
    def __setstate__(self, state: Plain) -> None:
        singles = state['_property_single_hypotheses'] or [
            SingleProbabilityHypothesis(None, report.part.members()[index], Probability(chance))
            for report, index, chance in state.get('taken', ())]
        self.__dict__.update(vars(MultipleHypothesis(singles)))
        self.__class__ = MultipleHypothesis


def convert_reader(state: Plain) -> Plain:
    state = dict(state)
    receivers = state.pop('_receivers')
    members = state.pop('_members')
    rows = {name: state.pop(f'_{name}') for name in ('origin', 'step', 'starts', 'scans', 'times')}
    rows['receivers'] = dict(zip(receivers.names, receivers.positions))
    delays = {name: state.pop(f'_{name}', None) for name in ('values', 'models', 'groups')}
    if state['has_pings']:
        form = {'format': 'arrivals', 'rows': rows | {'heard_by': members}}
    else:
        form = {'format': 'delays', 'rows': rows | {'pairs': members, **delays}}
    return state | {KEY: {'version': 2, **form}}


def convert_tracker(state: Plain) -> Plain:
    state = dict(state)
    old = {name: state.pop(f'_{name}') for name in (
        'held', 'beliefs', 'looks', 'hits', 'settled', 'reported', 'trials', 'next_trials',
        'register', 'declared', 'next_label', 'first_newborn', 'turn')}
    register = old['register']
    return state | {KEY: {
        'version': 2, 'scan': _convert_scan(old, state['_property_sensors']),
        'histories': {label: {'track': track, 'trimmed': [], 'waiting': [], 'rejoined': 0}
                      for label, track in register.tracks.items()},
        'declared': list(old['declared']), 'reserved_ids': list(register.reserved_ids),
        'last_id': register.last_id, 'early_metadata': {}}}


def _convert_scan(old: Plain, sensors: list) -> Plain | None:
    """Version 1 did not keep the prediction, so that is left without objects."""
    updated = dict(zip(BELIEFS_FIELDS, old['held']), angles=())
    posterior = dict(zip(BELIEFS_FIELDS, old['beliefs']), angles=())
    time = updated['timestamp']
    if time is None:
        return None
    predicted = updated | {'offsets': updated['offsets'][:1]}
    for name in ('weights', 'means', 'covars', 'audibility', 'log_odds', 'labels'):
        predicted[name] = updated[name][:0]

    looks = old['looks']
    parts = [look.report.form | {'detections': look.report.part.detections} for look in looks]
    reports, received = _convert_looks(old, sensors, time)
    report_numbers = {id(look): number for number, look in enumerate(looks)}
    marginals = [{'report': report_numbers[id(look)], 'labels': labels, 'detections': detections,
                  'probabilities': probabilities, 'claims': None}
                 for look, labels, detections, probabilities in old['hits']]
    return {
        'time': time, 'duration': datetime.timedelta(0), 'previous': None,
        'predicted': predicted, 'updated': updated,
        'first_label': old['first_newborn'], 'next_label': old['next_label'],
        'turn': old['turn'], 'next_turn': old['turn'], 'replayed': frozenset(),
        'parts': {'version': 2, 'parts': parts}, 'received': received,
        'reports': reports, 'num_applied': len(reports), 'hits': marginals, 'missed': np.zeros(1),
        'outcome': {'posterior': posterior, 'carried': posterior, 'hits': marginals,
                    'next_label': old['next_label'], 'missed': np.zeros(1)}}


def _convert_looks(old: Plain, sensors: list,
                   time: datetime.datetime) -> tuple[list[Plain], dict[int, list[int]]]:
    """Return a report for each look, and the numbers of the parts that each sensor has sent.

    Version 1 did not keep a look's sensor, so it is found by its name and its `prob_detect`.
    Unnamed sensors of one `prob_detect` are interchangeable for what remains of the scan.

    An `exclusive` look has counted its sensor's miss, and that sensor is among the `settled` ones.
    The miss of a sensor that has only `reported` is still to be counted.
    """
    received: dict[int, list[int]] = {index: [] for index in old['reported']}
    reports = []
    for number, look in enumerate(old['looks']):
        candidates = old['settled'] - received.keys() if look.exclusive else old['reported']
        index = min(candidates, default=0, key=lambda candidate: (
            sensors[candidate].name != look.report.part.sensor,
            sensors[candidate].prob_detect != look.prob_detect))
        if look.exclusive:
            received[index] = [number]
        reports.append({'sensor': sensors[index], 'index': index, 'group': look.group,
                        'exposure': None, 'backlog': 1.0, 'timestamp': time, 'parts': [number]})
    for index in old['settled'] - received.keys():
        received[index] = [0]  # any part will do to show that it was not silent
    return reports, received
