"""Choose the batch form of a Gaussian measurement model, and cache it where that is safe.

A model gets a compiled function only if its `function` is the very one that the compiled one
copies. Every other model, a subclass that overrides `function` included, is called.

A user may edit a model at any time. So batch forms are cached only for classes whose properties
say all about them, and under those properties' values. Any other model is read at each use.
"""
import copy
from collections.abc import Hashable
from contextlib import suppress
from functools import lru_cache

import numpy as np
from stonesoup.models.base import GaussianModel, LinearModel
from stonesoup.models.measurement import MeasurementModel, nonlinear
from stonesoup.models.measurement.linear import LinearGaussian

from ..models import LaggedTDOAModel, RangeMeasurementModel, TDOAMeasurementModel, _ReceiverModel
from .calling import NO_CONTEXT, Context, inherits
from .fingerprint import cache_key
from .model_base import BatchModel, factor_noise
from .model_kinds import (
    SPHERICAL_ROWS,
    Called,
    Combined,
    Delays,
    Linear,
    Spherical,
    TwoFrames,
    Vectorised,
)

StockCombination = nonlinear.CombinedReversibleGaussianMeasurementModel
CACHEABLE_CLASSES = {*SPHERICAL_ROWS, StockCombination, LinearGaussian, TDOAMeasurementModel,
                     LaggedTDOAModel, RangeMeasurementModel}
#: An instance on which one of these has been replaced is more than its properties say.
MODEL_METHODS = frozenset(('function', '_function', 'covar', 'matrix'))


def check_model(model: object) -> None:
    """Refuse, by name, a model whose noise is not an added Gaussian."""
    advice = 'subclass NonLinearGaussianMeasurement, or MeasurementModel and GaussianModel'
    if not isinstance(model, MeasurementModel) or not isinstance(model, GaussianModel):
        raise TypeError(f'a {type(model).__name__} is not a Gaussian measurement model: {advice}')
    try:
        with suppress(TypeError, KeyError):  # it needs keywords, which come with each call
            model.covar()
    except NotImplementedError:
        raise TypeError(f'a {type(model).__name__} has no noise covariance: {advice}') from None


def check_noise(model: MeasurementModel) -> None:
    """Do `check_model`, and also refuse a covariance that is misshapen or not definite."""
    check_model(model)
    with suppress(TypeError, KeyError):
        factor_noise(model, NO_CONTEXT)


def batch_model(model: MeasurementModel, context: Context = NO_CONTEXT,
                noise_scale: float = 1.0) -> BatchModel:
    """Return the batch form of the model as it stands, with its noise's deviation scaled."""
    if not _is_cacheable(model):
        batch = _build(model, context)
        batch.scale_noise(noise_scale)
        return batch
    key = cache_key(model), context.angles  # no cacheable class reads a time or a keyword
    slot = _cache_slot(key)
    if not slot:
        batch = _build(_detached_copy(model), Context(angles=context.angles))
        batch.key = key
        slot.append(batch)
    return slot[0] if noise_scale == 1 else _with_scaled_noise(slot[0], noise_scale)


def _build(model: MeasurementModel, context: Context) -> BatchModel:
    check_model(model)
    if inherits(model, TDOAMeasurementModel, 'function', '_values', '_jacobians'):
        return Delays(model, context)
    if inherits(model, _ReceiverModel, 'function'):
        return Vectorised(model, context)
    if inherits(model, LinearGaussian, 'function') or inherits(model, LinearModel, 'function'):
        return Linear(model, context)
    if inherits(model, StockCombination, 'function'):
        members = [batch_model(member, context) for member in model.model_list]
        return Combined(model, context, members)
    for stock_class in SPHERICAL_ROWS:
        if inherits(model, stock_class, 'function', '_function'):
            if TwoFrames.is_needed_for(model):
                return TwoFrames(model, context, stock_class)
            return Spherical(model, context, stock_class)
    return Called(model, context)


def _is_cacheable(model: MeasurementModel) -> bool:
    if type(model) not in CACHEABLE_CLASSES or not MODEL_METHODS.isdisjoint(vars(model)):
        return False
    if type(model) is StockCombination:
        return all([_is_cacheable(member) for member in model.model_list])
    return True


def _detached_copy(model: MeasurementModel) -> MeasurementModel:
    """Return a copy that a later change to the original cannot reach."""
    detached = copy.copy(model)
    for name in type(detached).properties:
        value = getattr(detached, name)
        if isinstance(value, np.ndarray | list):
            setattr(detached, name, value.copy())
    return detached


@lru_cache(maxsize=1024)
def _cache_slot(key: Hashable) -> list[BatchModel]:
    """Return the list that holds this key's batch model, or an empty one to put it in.

    The key is the content and not the instance, since each stock `measure()` makes a new model.
    """
    return []


@lru_cache(maxsize=4096)
def _with_scaled_noise(unscaled: BatchModel, noise_scale: float) -> BatchModel:
    scaled = copy.copy(unscaled)
    scaled.scale_noise(noise_scale)
    scaled.key = unscaled.key, noise_scale
    return scaled
