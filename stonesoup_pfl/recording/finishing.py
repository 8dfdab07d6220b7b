"""What is done to a finished track: it may be trimmed, dropped, or made smaller to keep."""
import copy
import datetime
from collections.abc import Sequence

import numpy as np
from stonesoup.types.state import State
from stonesoup.types.track import Track
from stonesoup.types.update import Update

from ..core.jit import Array
from ..types import (
    BernoulliMixtureState,
    BernoulliMixtureStatePrediction,
    BernoulliMixtureStateUpdate,
)
from ..writer import SITE_COVAR, TWO_PLACES, added_covar
from .settings import Settings

#: A state is far outside the birth region if it is beyond both of these, on some axis.
MIN_OUTSIDE_SHARE = 0.25  # of the region's side, since the region is only roughly known
MIN_OUTSIDE_STDS = 3  # of the state, so that an uncertain one is not condemned


def _keep_states(track: Track, indices: Sequence[int]) -> None:
    track.states = [track.states[index] for index in indices]
    track.metadatas = [track.metadatas[index] for index in indices]


def declared_part(track: Track, threshold: float) -> Track:
    """Return a copy with only the states that get a row in the tracks file."""
    part = copy.copy(track)
    _keep_states(part, [index for index, state in enumerate(track.states)
                        if state.existence_probability > threshold])
    return part


def cut_silent_ends(track: Track, max_silence: datetime.timedelta) -> None:
    """A source that is never heard again may only be silent, but its rows would say nothing."""
    heard = [state.timestamp for state in track.states if isinstance(state, Update)]
    if heard:
        start, end = heard[0] - max_silence, heard[-1] + max_silence
        _keep_states(track, [index for index, state in enumerate(track.states)
                             if start <= state.timestamp <= end])


def reason_to_drop(track: Track, settings: Settings) -> str | None:
    num_updates = sum(1 for state in track.states if isinstance(state, Update))
    if settings.min_track_length is not None and num_updates < settings.min_track_length:
        scans = 'scan' if num_updates == 1 else 'scans'
        return (f'detected in {num_updates} {scans}, under min_track_length '
                f'({settings.min_track_length})')
    is_tagged = 'tag' in track.metadata  # and so is surely an object
    if settings.drop_outside and not is_tagged and _stays_outside(track, settings.birth_region):
        return 'never in birth_region and mostly far outside it, as an echo may be'
    return None


def _stays_outside(track: Track, region: Array) -> bool:
    """A track's first states are drawn toward the region, so only most need be far from it."""
    places = np.array([np.ravel(state.mean)[::2] for state in track.states], float)
    is_outside = (places != places.clip(*region.T)).any(axis=1)
    if not is_outside.all():
        return False
    num_far = sum(1 for state in track.states if _is_far_outside(state, region))
    return 2 * num_far > len(track.states)


def _is_far_outside(state: State, region: Array) -> bool:
    place = np.array(state.mean, float)[::2, 0]
    distances = np.abs(place - place.clip(*region.T))
    stds = np.sqrt(np.abs(state.covar.diagonal()[::2]))
    limits = np.maximum(MIN_OUTSIDE_STDS * stds, MIN_OUTSIDE_SHARE * np.ptp(region, axis=1))
    return bool((distances > limits).any())


def moments_only(state: BernoulliMixtureState) -> BernoulliMixtureState:
    """Return it without its kernels and detections, which would fill the memory on a long file."""
    properties = dict(
        means=state.mean.copy(), covars=np.array(state.covar)[..., None], weights=np.ones(1),
        timestamp=state.timestamp, existence_probability=state.existence_probability, check=False)
    if isinstance(state, Update):
        return state._pass_pooled_modes(BernoulliMixtureStateUpdate(hypothesis=None, **properties))
    return state._pass_pooled_modes(BernoulliMixtureStatePrediction(**properties))


def inflate_covariances(track: Track) -> None:
    """Add what the site's errors and any second place add to the deviations in the tracks file."""
    for state, metadata in zip(track.states, track.metadatas):
        if (SITE_COVAR in metadata or TWO_PLACES in metadata) and state.covars is not None:
            added = added_covar(state, metadata, range(0, state.ndim, 2))
            state.covars = state.covars + added[..., None]
            metadata.pop(SITE_COVAR, None)  # or a writer would add it again
