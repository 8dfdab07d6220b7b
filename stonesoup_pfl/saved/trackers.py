"""The stored forms of the trackers: their tracks, and their last scan, which may go on."""
from ..filtering.declaration import History, Register
from ..filtering.iteration import Feed
from ..filtering.tags import Following, TagHistory
from ..support.versions import VERSION, Plain, check_version
from . import KEY, fields, progress, version1, version2

HISTORY = ('track', 'trimmed', 'waiting', 'rejoined')
#: An iterator cannot be saved. The copy reads its detector again, up to where this one is.
FEED = ('num_read', 'ahead', 'time', 'num_parts', 'has_parts')
FOLLOWING = ('followed', 'detected', 'turns')


def _save_shared(state: Plain) -> Plain:
    """Take out of `state` what both kinds of tracker have."""
    return {'version': VERSION, 'feed': fields(state.pop('_feed'), FEED),
            'adopted': state.pop('_adopted'), 'warned': sorted(state.pop('_warned'))}


def _load_shared(form: Plain) -> Plain:
    return {'_feed': Feed(**form['feed']), '_adopted': form['adopted'],
            '_warned': set(form['warned'])}


def save(attributes: Plain) -> Plain:
    state = dict(attributes)
    del state['_associations'], state['_model_check']  # neither bears on the tracks
    scan, register = state.pop('_scan'), state.pop('_register')
    form = _save_shared(state) | {
        'scan': scan and progress.save(scan),
        'histories': {label: fields(own, HISTORY) for label, own in register.histories.items()},
        'declared': list(register.declared), 'reserved_ids': list(register.reserved_ids),
        'last_id': register.last_id, 'early_metadata': register.early_metadata}
    return state | {KEY: form}


def load(state: Plain) -> Plain:
    attributes = dict(state) if KEY in state else version1.tracker(state)
    if attributes[KEY]['version'] == 2:
        attributes = version2.tracker(attributes)
    form = check_version(attributes.pop(KEY))
    return attributes | _load_shared(form) | {
        '_scan': form['scan'] and progress.load(form['scan']),
        '_register': Register({label: History(**own) for label, own in form['histories'].items()},
                              set(form['declared']), set(form['reserved_ids']), form['last_id'],
                              form['early_metadata'])}


def save_tagged(attributes: Plain) -> Plain:
    state = dict(attributes)
    del state['_associations']
    histories = {
        tag: {**fields(own.history, HISTORY), 'absences': own.absences,
              'before': fields(own.before, FOLLOWING),
              'following': fields(own.following, FOLLOWING)}
        for tag, own in state.pop('_histories').items()}
    form = _save_shared(state) | {
        'histories': histories, 'declared': list(state.pop('_declared')),
        'stamp': state.pop('_stamp'), 'misses': state.pop('_misses')}
    return state | {KEY: form}


def load_tagged(state: Plain) -> Plain:
    attributes = dict(state) if KEY in state else version2.tag_tracker(state)
    form = check_version(attributes.pop(KEY))
    histories = {
        tag: TagHistory(History(**{name: own[name] for name in HISTORY}), list(own['absences']),
                        Following(**own['before']), Following(**own['following']))
        for tag, own in form['histories'].items()}
    return attributes | _load_shared(form) | {
        '_histories': histories, '_declared': set(form['declared']), '_stamp': form['stamp'],
        '_misses': form['misses']}
