"""The stored forms of the trackers: their tracks, and their last scan, which may go on.

`save` takes a tracker's attributes, and puts one form in place of all that are internal. The
rest, which are its properties, are pickled as they are.
"""
from ..filtering.declaration import Register
from ..filtering.history import History
from ..filtering.iteration import Feed
from ..filtering.tags import SHARED_TAG, Following, TagHistory
from ..support.versions import VERSION, Plain, check_version
from . import KEY, progress, version1, version2


def save(attributes: Plain) -> Plain:
    """Return the state of a `MultisensorTracker`."""
    state = dict(attributes)
    del state['_associations'], state['_model_check']  # neither bears on the tracks
    scan = state.pop('_scan')
    register: Register = state.pop('_register')
    form = _pop_shared(state) | {
        'scan': None if scan is None else progress.save(scan),
        'histories': {label: _save_history(history)
                      for label, history in register.histories.items()},
        'declared': list(register.declared),
        'reserved_ids': list(register.reserved_ids),
        'last_id': register.last_id,
        'early_metadata': register.early_metadata}
    return state | {KEY: form}


def load(state: Plain) -> Plain:
    """Return the attributes of a `MultisensorTracker`, from the state of any version."""
    attributes = dict(state) if KEY in state else version1.convert_tracker(state)
    if attributes[KEY]['version'] == 2:
        attributes = version2.convert_tracker(attributes)
    form = check_version(attributes.pop(KEY))
    scan = None if form['scan'] is None else progress.load(form['scan'])
    histories = {label: _load_history(history) for label, history in form['histories'].items()}
    register = Register(histories, set(form['declared']), set(form['reserved_ids']),
                        form['last_id'], form['early_metadata'])
    return attributes | _load_shared(form) | {'_scan': scan, '_register': register}


def save_tagged(attributes: Plain) -> Plain:
    """Return the state of a `TagTracker`."""
    state = dict(attributes)
    del state['_associations']
    histories: dict[str, TagHistory] = state.pop('_histories')
    state['_warned'] = state['_warned'] | {
        history.warning for history in histories.values() if history.warning}
    form = _pop_shared(state) | {
        'histories': {tag: _save_tag_history(history) for tag, history in histories.items()},
        'declared': list(state.pop('_declared')),
        'stamp': state.pop('_stamp'),
        'misses': state.pop('_misses')}
    return state | {KEY: form}


def load_tagged(state: Plain) -> Plain:
    """Return the attributes of a `TagTracker`, from the state of any version."""
    attributes = dict(state) if KEY in state else version2.convert_tag_tracker(state)
    form = check_version(attributes.pop(KEY))
    histories = {tag: _load_tag_history(history) for tag, history in form['histories'].items()}
    for message in form['warned']:  # the form has all warnings in one list
        for tag, history in histories.items():
            if message.startswith(SHARED_TAG.format(tag)):
                history.warning = message
    return attributes | _load_shared(form) | {
        '_histories': histories, '_declared': set(form['declared']), '_stamp': form['stamp'],
        '_misses': form['misses']}


def _pop_shared(state: Plain) -> Plain:
    """Take out of `state` what both kinds of tracker have, and return its form."""
    feed: Feed = state.pop('_feed')
    # An iterator cannot be saved. The copy reads its detector again, up to where this one is.
    feed_form = {'num_read': feed.num_read, 'ahead': feed.ahead, 'time': feed.time,
                 'num_parts': feed.num_deliveries, 'has_parts': feed.splits_scans}
    return {'version': VERSION, 'feed': feed_form, 'adopted': state.pop('_adopted'),
            'warned': sorted(state.pop('_warned'))}


def _load_shared(form: Plain) -> Plain:
    stored = form['feed']
    feed = Feed(num_read=stored['num_read'], ahead=stored['ahead'], time=stored['time'],
                num_deliveries=stored['num_parts'], splits_scans=stored['has_parts'])
    return {'_feed': feed, '_adopted': form['adopted'], '_warned': set(form['warned'])}


def _save_history(history: History) -> Plain:
    return {'track': history.track, 'trimmed': history.trimmed, 'waiting': history.waiting,
            'rejoined': history.rejoined}


def _load_history(form: Plain) -> History:
    return History(form['track'], form['trimmed'], form['waiting'], form['rejoined'])


def _save_tag_history(tag_history: TagHistory) -> Plain:
    return _save_history(tag_history.history) | {
        'absences': tag_history.absences, 'before': _save_following(tag_history.before_scan),
        'following': _save_following(tag_history.following)}


def _load_tag_history(form: Plain) -> TagHistory:
    return TagHistory(_load_history(form), list(form['absences']), _load_following(form['before']),
                      _load_following(form['following']))


def _save_following(following: Following) -> Plain:
    return {'followed': following.followed, 'detected': following.detected,
            'turns': following.num_switches}


def _load_following(form: Plain) -> Following:
    return Following(form['followed'], form['detected'], form['turns'])
