"""Turn what version 2 stored into the plain forms of version 3."""
from collections.abc import Sized
from operator import length_hint

from ..support.versions import Plain
from . import KEY


def _feed_form(num_read: int) -> Plain:
    return {'num_read': num_read, 'ahead': None, 'time': None, 'num_parts': 0, 'has_parts': None}


def convert_tracker(state: Plain) -> Plain:
    state = dict(state)
    del state['_source']
    form = state[KEY] | {
        'version': 3, 'feed': _feed_form(state.pop('_consumed')), 'adopted': [], 'warned': []}
    if form['scan'] is not None:
        form['scan'] = _convert_scan(form['scan'])
    return state | {KEY: form}


def _convert_scan(form: Plain) -> Plain:
    """Version 2 kept only the associations that were more likely than not. The rest become misses.

    Its ghost resolver kept no past scans, so the window starts empty, and tests every track anew.
    """
    outcome = form['outcome']
    applied = list(dict.fromkeys(marginals['report'] for marginals in outcome['hits']))
    no_memory = {'other': None}
    return form | {
        'stamp': form['time'], 'last_poses': {}, 'is_first': False, 'trials': no_memory,
        'reports': [report | {'present_model': None} for report in form['reports']],
        'outcome': outcome | {'reports': applied, 'trials': no_memory}}


def convert_tag_tracker(state: Plain) -> Plain:
    """Version 2 stored its plain attributes, with the iterator over its detector, if any."""
    state = dict(state)
    tracks = state.pop('_tracks')
    declared = state.pop('_declared')
    iterator = state.pop('_scans', None)
    detector = state['_property_detector']
    num_read = 0
    if iterator is not None and isinstance(detector, Sized):
        num_read = len(detector) - length_hint(iterator)
    stamps = [tracker._scan.stamp for tracker in state['trackers'].values() if tracker._scan]
    following_none = {'followed': None, 'detected': (), 'turns': 0}
    histories = {
        tag: {'track': track, 'trimmed': [], 'waiting': [], 'rejoined': 0, 'absences': [],
              'before': following_none, 'following': following_none}
        for tag, track in tracks.items()}
    return state | {KEY: {
        'version': 3, 'feed': _feed_form(num_read), 'histories': histories,
        'declared': list(declared), 'stamp': max(stamps, default=None), 'misses': [],
        'adopted': [], 'warned': []}}
