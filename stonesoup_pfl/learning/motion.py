"""Convert between the parameters of motion and a `SwitchingTransitionModel`.

The modes are, in order: calm motion, a manoeuvre if that part is on, and lying still if that part
is on. The first two are one *unit* model, whose `motion` is 1, with its process noise scaled.
"""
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

#: For a model that has no manoeuvre: the middle of the prior of `manoeuvre`, over `motion`.
GUESSED_MANOEUVRE_RATIO = 5.0


def still_model(moving: TransitionModel) -> StillModel | None:
    """Return a model that stops the rates of a linear one: the axes that drive other axes.

    Returns None if `moving` is not linear, or has no rates.
    """
    if not inherits(moving, LinearModel, 'function'):
        return None
    matrix = np.asarray(moving.matrix(time_interval=datetime.timedelta(seconds=1)), dtype=float)
    rates = np.flatnonzero((matrix - np.diag(matrix.diagonal())).any(axis=0))
    return StillModel(len(matrix), tuple(rates.tolist())) if len(rates) else None


def transition_matrix(parameters: Parameters) -> Array:
    """Return the probability of going from each mode (row) to each (column) in one step."""
    moving, moving_shares = np.ones((1, 1)), np.ones(1)
    if parameters.manoeuvre_on:
        on, off = parameters.manoeuvre_on, parameters.manoeuvre_off
        moving = np.array([[1 - on, on], [off, 1 - off]])
        moving_shares = np.array([off, on]) / (on + off)
    if not parameters.still_on:
        return moving
    stop, restart = parameters.still_on, parameters.still_off
    return np.block([[(1 - stop) * moving, np.full((len(moving), 1), stop)],
                     [restart * moving_shares, 1 - restart]])


def moving_scales(parameters: Parameters) -> list[float]:
    """Return the factor on the unit process noise, for each mode in which an object moves."""
    if parameters.manoeuvre_on:
        return [parameters.motion, parameters.manoeuvre]
    return [parameters.motion]


def switching_model(unit: TransitionModel, parameters: Parameters, factor: float,
                    interval: datetime.timedelta | None) -> SwitchingTransitionModel:
    """Build the model for these parameters. `factor` is a tag's factor on the process noise."""
    noise_scales = [factor * scale for scale in moving_scales(parameters)]
    models = [unit] * len(noise_scales)
    if parameters.still_on:
        models.append(still_model(unit))
        noise_scales.append(1.0)
    return SwitchingTransitionModel(models, transition_matrix(parameters), interval=interval,
                                    noise_scales=noise_scales)


def split_model(model: TransitionModel, guess: Parameters) -> tuple[TransitionModel, Parameters]:
    """Invert `switching_model`: return the unit model, and the `guess` with the model's modes.

    A model that `switching_model` cannot have built is its own unit, and leaves the guess alone.
    """
    if not isinstance(model, SwitchingTransitionModel):
        return model, guess
    moving_models, matrix = list(model.model_list), model.transition_matrix
    calm_scale = model._scales[0]
    parameters = replace(guess, motion=calm_scale, manoeuvre=GUESSED_MANOEUVRE_RATIO * calm_scale)
    if len(moving_models) > 1 and isinstance(moving_models[-1], StillModel):
        moving_models.pop()
        parameters = replace(parameters, still_on=matrix[0, -1], still_off=1 - matrix[-1, -1])
    if len(moving_models) == 2 and parameters.still_on < 1:
        moving = matrix / (1 - parameters.still_on)
        parameters = replace(parameters, manoeuvre_on=moving[0, 1], manoeuvre_off=moving[1, 0],
                             manoeuvre=model._scales[1])
    unit = moving_models[0]
    if all(other is unit for other in moving_models) and _can_stand_for(parameters, matrix):
        return unit, parameters
    return model, guess


def _can_stand_for(parameters: Parameters, matrix: Array) -> bool:
    """Return whether they give this transition matrix, and have no zero that a fit cannot move."""
    prob_ends = [parameters.value(name) for name in parameters.active() if name.endswith('_off')]
    if min(moving_scales(parameters)) <= 0 or 0 in prob_ends:
        return False
    rebuilt = transition_matrix(parameters)
    return rebuilt.shape == matrix.shape and np.allclose(rebuilt, matrix)
