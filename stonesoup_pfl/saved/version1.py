"""Read what version 1 stored, which named internal classes that no longer exist.

`old_names` puts a stand-in under each of those names. The stand-ins only hold the stored values,
which are then turned into the plain forms of version 2.
"""
import datetime
from types import SimpleNamespace

import numpy as np
from stonesoup.types.hypothesis import SingleProbabilityHypothesis
from stonesoup.types.multihypothesis import MultipleHypothesis
from stonesoup.types.numeric import Probability

from ..batch.measurements import Measurements
from ..batch.scan import Scan
from ..support.versions import Plain
from . import KEY

BELIEFS = ('offsets', 'weights', 'means', 'covars', 'audibility', 'log_odds', 'labels',
           'timestamp')
YAML_CLASSES = {'declaration.ScanHypothesis': MultipleHypothesis}


class _Attributes(SimpleNamespace):
    pass


class _Fields(tuple):
    def __new__(cls, *values: object) -> '_Fields':
        return super().__new__(cls, values)


class _Report:
    def __setstate__(self, state: tuple[None, Plain]) -> None:
        self.form = {name if name != 'times' else 'clicks': value
                     for name, value in state[1].items()}
        self.part = Measurements(**self.form)


class _Scan(Scan):
    def __setstate__(self, state: Plain) -> None:
        super().__init__([report.part for report in state['reports']])
        vars(object)['__class__'].__set__(self, Scan)  # whose own `__class__` is not settable


class _ScanHypothesis(MultipleHypothesis):
    def __setstate__(self, state: Plain) -> None:
        singles = state['_property_single_hypotheses'] or [
            SingleProbabilityHypothesis(None, report.part.members()[index], Probability(chance))
            for report, index, chance in state.get('taken', ())]
        self.__dict__.update(vars(MultipleHypothesis(singles)))
        self.__class__ = MultipleHypothesis


def reader(state: Plain) -> Plain:
    state = dict(state)
    receivers, members = state.pop('_receivers'), state.pop('_members')
    rows = {name: state.pop(f'_{name}') for name in ('origin', 'step', 'starts', 'scans', 'times')}
    rows['receivers'] = dict(zip(receivers.names, receivers.positions))
    delays = {name: state.pop(f'_{name}', None) for name in ('values', 'models', 'groups')}
    rows |= {'heard_by': members} if state['has_pings'] else {'pairs': members, **delays}
    return state | {KEY: {'version': 2, 'rows': rows,
                          'format': 'arrivals' if state['has_pings'] else 'delays'}}


def tracker(state: Plain) -> Plain:
    state = dict(state)
    old = {name: state.pop(f'_{name}') for name in (
        'held', 'beliefs', 'looks', 'hits', 'settled', 'reported', 'trials', 'next_trials',
        'register', 'declared', 'next_label', 'first_newborn', 'turn')}
    register = old['register']
    return state | {KEY: {
        'version': 2, 'scan': _scan(old, state['_property_sensors']),
        'histories': {label: {'track': track, 'trimmed': [], 'waiting': [], 'rejoined': 0}
                      for label, track in register.tracks.items()},
        'declared': list(old['declared']), 'reserved_ids': list(register.reserved_ids),
        'last_id': register.last_id, 'early_metadata': {}}}


def _scan(old: Plain, sensors: list) -> Plain | None:
    """Version 1 kept neither the prediction, nor which sensor made each report."""
    updated, posterior = (dict(zip(BELIEFS, old[name]), angles=()) for name in ('held', 'beliefs'))
    if updated['timestamp'] is None:
        return None
    looks, received = old['looks'], {index: list[int]() for index in old['reported']}
    reports = []
    for number, look in enumerate(looks):
        # Unnamed sensors of one `prob_detect` are interchangeable for what remains of the scan.
        index = min(old['settled'] - received.keys() if look.exclusive else old['reported'],
                    default=0, key=lambda index: (sensors[index].name != look.report.part.sensor,
                                                  sensors[index].prob_detect != look.prob_detect))
        if look.exclusive:  # and otherwise, the sensor's miss was still to be counted
            received[index] = [number]
        reports.append({'sensor': sensors[index], 'index': index, 'group': look.group,
                        'exposure': None, 'backlog': 1.0, 'timestamp': updated['timestamp'],
                        'parts': [number]})
    received |= {index: [0] for index in old['settled'] - received.keys()}
    numbers = {id(look): number for number, look in enumerate(looks)}
    nobody = {name: updated[name][:int(name == 'offsets')] for name in BELIEFS[:-1]}
    hits = [{'report': numbers[id(look)], 'labels': labels, 'detections': detections,
             'probabilities': probabilities, 'claims': None}
            for look, labels, detections, probabilities in old['hits']]
    return {
        'time': updated['timestamp'], 'duration': datetime.timedelta(0), 'previous': None,
        'predicted': updated | nobody, 'updated': updated,
        'first_label': old['first_newborn'], 'next_label': old['next_label'],
        'turn': old['turn'], 'next_turn': old['turn'], 'replayed': frozenset(),
        'parts': {'version': 2, 'parts': [
            look.report.form | {'detections': look.report.part.detections} for look in looks]},
        'received': received, 'reports': reports, 'num_applied': len(reports), 'hits': hits,
        'missed': np.zeros(1),
        'outcome': {'posterior': posterior, 'carried': posterior, 'hits': hits,
                    'next_label': old['next_label'], 'missed': np.zeros(1)}}
