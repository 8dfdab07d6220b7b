"""The stored form of a `MultisensorTracker`: its tracks, and its last scan, which may go on."""
from ..batch.declaration import History, Register
from . import KEY, VERSION, Plain, check_version, fields, progress, version1

HISTORY = ('track', 'trimmed', 'waiting', 'rejoined')


def save(attributes: Plain) -> Plain:
    """An iterator cannot be saved. The copy reads its detector again, up to where this one is."""
    state = dict(attributes, _source=None)
    scan, register = state.pop('_scan'), state.pop('_register')
    return state | {KEY: {
        'version': VERSION, 'scan': scan and progress.save(scan),
        'histories': {label: fields(own, HISTORY) for label, own in register.histories.items()},
        'declared': list(register.declared), 'reserved_ids': list(register.reserved_ids),
        'last_id': register.last_id, 'early_metadata': register.early_metadata}}


def load(state: Plain) -> Plain:
    attributes = dict(state) if KEY in state else version1.tracker(state)
    form = check_version(attributes.pop(KEY))
    return attributes | {
        '_scan': form['scan'] and progress.load(form['scan']),
        '_register': Register({label: History(**own) for label, own in form['histories'].items()},
                              set(form['declared']), set(form['reserved_ids']), form['last_id'],
                              form['early_metadata'])}
