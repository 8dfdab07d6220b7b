"""Turn what version 2 stored into the plain forms of version 3."""
from collections.abc import Sized
from operator import length_hint

from ..support.versions import Plain
from . import KEY


def _feed(num_read: int) -> Plain:
    return {'num_read': num_read, 'ahead': None, 'time': None, 'num_parts': 0, 'has_parts': None}


def tracker(state: Plain) -> Plain:
    state = dict(state)
    del state['_source']
    form, num_read = state[KEY], state.pop('_consumed')
    return state | {KEY: form | {
        'version': 3, 'feed': _feed(num_read), 'adopted': [], 'warned': [],
        'scan': form['scan'] and _scan(form['scan'])}}


def _scan(form: Plain) -> Plain:
    """It kept only the associations that were more likely than not. The rest count as misses.

    Its ghost resolver kept no past scans, so the window starts empty, and tests every track anew.
    """
    outcome, no_trials = form['outcome'], {'other': None}
    applied = list(dict.fromkeys(hits['report'] for hits in outcome['hits']))
    return form | {
        'stamp': form['time'], 'last_poses': {}, 'is_first': False, 'trials': no_trials,
        'reports': [report | {'present_model': None} for report in form['reports']],
        'outcome': outcome | {'reports': applied, 'trials': no_trials}}


def tag_tracker(state: Plain) -> Plain:
    """It was stored as its attributes, with the iterator over its detector if it had begun."""
    state = dict(state)
    tracks, declared = state.pop('_tracks'), state.pop('_declared')
    scans, detector = state.pop('_scans', None), state['_property_detector']
    num_read = 0
    if scans is not None and isinstance(detector, Sized):
        num_read = len(detector) - length_hint(scans)
    stamps = [tracker._scan.stamp for tracker in state['trackers'].values() if tracker._scan]
    nobody = {'followed': None, 'detected': (), 'turns': 0}
    histories = {
        tag: {'track': track, 'trimmed': [], 'waiting': [], 'rejoined': 0, 'absences': [],
              'before': nobody, 'following': nobody} for tag, track in tracks.items()}
    return state | {KEY: {
        'version': 3, 'feed': _feed(num_read), 'histories': histories, 'declared': list(declared),
        'stamp': max(stamps, default=None), 'misses': [], 'adopted': [], 'warned': []}}
