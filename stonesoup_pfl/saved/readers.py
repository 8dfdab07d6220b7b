"""The stored form of a `TDOAReader`, which holds its rows and does not need its files again."""
from ..support.versions import VERSION, Plain, check_version
from ..tables.arrivals import ArrivalRows
from ..tables.delays import DelayRows
from . import KEY, version1


def save(attributes: Plain) -> Plain:
    state = dict(attributes)
    rows: DelayRows | ArrivalRows = state.pop('_rows')
    stored = {'receivers': rows.receivers, 'origin': rows.origin, 'step': rows.step,
              'starts': rows.starts, 'scans': rows.scans, 'times': rows.times,
              'courses': rows.courses}
    if isinstance(rows, DelayRows):
        file_format = 'delays'
        stored |= {'pairs': rows.pairs, 'values': rows.values, 'models': rows.models,
                   'groups': rows.groups}
    else:
        file_format = 'arrivals'
        stored |= {'heard_by': rows.heard_by, 'tags': rows.tags, 'remainders': rows.remainders}
    return state | {KEY: {'version': VERSION, 'format': file_format, 'rows': stored}}


def load(state: Plain) -> Plain:
    attributes = dict(state) if KEY in state else version1.convert_reader(state)
    form = check_version(attributes.pop(KEY))
    return attributes | {'_rows': _load_rows(form['format'], form['rows'])}


def _load_rows(file_format: str, stored: Plain) -> DelayRows | ArrivalRows:
    """Older forms may lack the courses, the tags and the remainders."""
    shared = (stored['receivers'], stored['origin'], stored['step'], stored['starts'],
              stored['scans'], stored['times'])
    courses = stored.get('courses', {})
    if file_format == 'delays':
        return DelayRows(*shared, courses=courses, pairs=stored['pairs'], values=stored['values'],
                         models=stored['models'], groups=stored['groups'])
    return ArrivalRows(*shared, courses=courses, heard_by=stored['heard_by'],
                       tags=stored.get('tags'), remainders=stored.get('remainders'))
