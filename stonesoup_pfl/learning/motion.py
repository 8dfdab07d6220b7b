"""The modes of motion that parameters stand for: calm, and perhaps a manoeuvre and lying still."""
import datetime
from dataclasses import replace

import numpy as np
from stonesoup.models.base import LinearModel
from stonesoup.models.transition import TransitionModel

from ..batch.calling import inherits
from ..core.jit import Array
from ..models import StillModel
from ..switching import SwitchingTransitionModel
from .parameters import Parameters


def still_model(moving: TransitionModel) -> StillModel | None:
    """It stops the axes that drive others. None if the model has none, or is not linear."""
    if not inherits(moving, LinearModel, 'function'):
        return None
    matrix = np.asarray(moving.matrix(time_interval=datetime.timedelta(seconds=1)), dtype=float)
    rates = np.flatnonzero((matrix - np.diag(matrix.diagonal())).any(axis=0))
    return StillModel(len(matrix), tuple(rates.tolist())) if len(rates) else None


def chain(parameters: Parameters) -> Array:
    """The chances of each mode in a step, from each. The calm one is first, and the still last."""
    moving, shares = np.ones((1, 1)), np.ones(1)
    if parameters.manoeuvre_on:
        on, off = parameters.manoeuvre_on, parameters.manoeuvre_off
        moving, shares = np.array([[1 - on, on], [off, 1 - off]]), np.array([off, on]) / (on + off)
    if not parameters.still_on:
        return moving
    on, off = parameters.still_on, parameters.still_off
    return np.block([[(1 - on) * moving, np.full((len(moving), 1), on)], [off * shares, 1 - off]])


def scales(parameters: Parameters) -> list[float]:
    """The factor on the unit process noise, in each mode in which an object moves."""
    if parameters.manoeuvre_on:
        return [parameters.motion, parameters.manoeuvre]
    return [parameters.motion]


def switching_model(unit: TransitionModel, parameters: Parameters, factor: float,
                    interval: datetime.timedelta | None) -> SwitchingTransitionModel:
    """`unit` has a `motion` of 1, and `factor` is a tag's own."""
    noise_scales = [factor * scale for scale in scales(parameters)]
    models = [unit] * len(noise_scales)
    if parameters.still_on:
        models, noise_scales = [*models, still_model(unit)], [*noise_scales, 1.0]
    return SwitchingTransitionModel(models, chain(parameters), interval=interval,
                                    noise_scales=noise_scales)


def taken_apart(model: TransitionModel, guess: Parameters) -> tuple[TransitionModel, Parameters]:
    """The inverse of `switching_model`. A model that it cannot have made is its own unit."""
    if not isinstance(model, SwitchingTransitionModel):
        return model, guess
    models, matrix, found = list(model.model_list), model.transition_matrix, guess
    if len(models) > 1 and isinstance(models[-1], StillModel):
        found = replace(found, still_on=matrix[0, -1], still_off=1 - matrix[-1, -1])
        models.pop()
    found = replace(found, motion=model._scales[0], manoeuvre=5 * model._scales[0])
    if len(models) == 2 and found.still_on < 1:
        moving = matrix / (1 - found.still_on)
        found = replace(found, manoeuvre_on=moving[0, 1], manoeuvre_off=moving[1, 0],
                        manoeuvre=model._scales[1])
    is_ours = (all(one is models[0] for one in models) and min(scales(found)) > 0
               and all(found.value(name) for name in found.active() if name.endswith('_off'))
               and chain(found).shape == matrix.shape and np.allclose(chain(found), matrix))
    return (models[0], found) if is_ours else (model, guess)
