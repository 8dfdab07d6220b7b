"""The density of a sensor's false alarms at each of its detections.

A user gives it as a number, as a function of a detection, or as a stock `ClutterModel`, whose
density `clutter_model` finds. A feeder may also have learnt one for each detection. The greater of
the given and the learnt density is used.
"""
import math
from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from stonesoup.models.clutter import ClutterModel
from stonesoup.types.detection import Detection

from ..core.jit import Array
from .measurements import Measurements
from .model_base import BatchModel

#: Stands in for a density of zero. It is a share of the noise's peak density, for each row.
CLUTTER_FLOOR = 1e-12

ClutterDensity: TypeAlias = float | Callable[[Detection], float] | ClutterModel | None


def log_densities(density: float | Array | Callable[[Detection], float], part: Measurements,
                  model: BatchModel) -> Array:
    """Return the log density at each of a part's detections. An array has one for each."""
    if hasattr(density, 'for_model'):  # a `UniformDelayClutter`, which needs no `Detection`
        density = density.for_model(part.model)
    if callable(density):
        densities = np.array([float(density(detection)) for detection in part.members()])
        if not (np.isfinite(densities) & (densities >= 0)).all():
            raise ValueError(f'clutter_spatial_density must give numbers, 0 or more, '
                             f'not {densities.tolist()}')
    elif isinstance(density, np.ndarray):
        densities = np.full(part.count, density)
    elif density and part.learnt_clutter is None:  # the usual case
        return np.array([math.log(density)] * part.count)
    else:
        densities = np.full(part.count, density, dtype=float)
    if part.learnt_clutter is not None:
        densities = np.maximum(densities, part.learnt_clutter)
    if np.count_nonzero(densities) == part.count:
        return np.log(densities)
    log_floor = np.log(CLUTTER_FLOOR) * len(part.values) + model.log_scale
    return np.log(densities, out=np.full(part.count, log_floor), where=densities > 0)
