"""The stored form of a `TDOAReader`, which holds its rows and does not need its files again."""
from ..support.versions import VERSION, Plain, check_version
from ..tables.arrivals import Arrivals
from ..tables.delays import Delays
from . import KEY, version1

SHARED = ('receivers', 'origin', 'step', 'starts', 'scans', 'times', 'courses')
FORMATS = {'delays': (Delays, (*SHARED, 'pairs', 'values', 'models', 'groups')),
           'arrivals': (Arrivals, (*SHARED, 'heard_by', 'tags', 'remainders'))}


def save(attributes: Plain) -> Plain:
    state = dict(attributes)
    rows = state.pop('_rows')
    name = next(name for name, (kind, _) in FORMATS.items() if isinstance(rows, kind))
    return state | {KEY: {'version': VERSION, 'format': name,
                          'rows': {field: getattr(rows, field) for field in FORMATS[name][1]}}}


def load(state: Plain) -> Plain:
    attributes = dict(state) if KEY in state else version1.reader(state)
    form = check_version(attributes.pop(KEY))
    return attributes | {'_rows': FORMATS[form['format']][0](**form['rows'])}
