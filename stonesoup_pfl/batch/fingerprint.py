"""Tell whether two Stone Soup objects have the same content, or whether one has changed."""
from collections.abc import Callable, Hashable
from functools import lru_cache
from operator import attrgetter

import numpy as np
from stonesoup.base import BaseMeta
from stonesoup.types.angle import Angle

PLAIN, SEQUENCES = {int, float, str, type(None), BaseMeta}, (list, tuple)
#: Properties of a measurement model that say where its sensor is, and how good.
POSE = ('translation_offset', 'rotation_offset', 'velocity', 'receivers')
TURN, NOISE = ('rotation_offset',), ('noise_covar',)


@lru_cache(maxsize=256)
def _property_reader(kind: BaseMeta, ignore: tuple[str, ...]) -> Callable[[object], tuple]:
    # Reading a property's own attribute is several times as fast, where that is all it does.
    names = [name if field._getter else field._property_name
             for name, field in kind.properties.items() if name not in (*ignore, 'seed')]
    return attrgetter('__class__', *names, '__module__')  # two at least, so that it gives a tuple


def fingerprint(value: object, ignore: tuple[str, ...] = ()) -> Hashable:
    """Something hashable that is equal for two objects whose properties are equal."""
    if isinstance(value, np.ndarray):
        if value.dtype.kind == 'O':
            return tuple(float(x) if isinstance(x, Angle) else x for x in value.flat)
        if value.size >= 100:
            return value.astype(float).tobytes()
        return tuple(np.asarray(value).ravel().tolist())  # Stone Soup's own `ravel` is slow
    if isinstance(type(value), BaseMeta):
        value = _property_reader(type(value), ignore)(value)  # type: ignore[arg-type]
    if isinstance(value, SEQUENCES):
        return tuple([item if type(item) in PLAIN else fingerprint(item, ignore)
                      for item in value])
    return value if isinstance(value, Hashable) else id(value)


def whole_fingerprint(model: object) -> Hashable:
    """With what else the instance holds, since a user's model may keep more than properties."""
    others = [(name, value) for name, value in vars(model).items() if not name.startswith(
        ('_property_', 'random_state', 'rotation_matrix', 'receiver_names'))]
    return (fingerprint(model), fingerprint(others),
            *map(whole_fingerprint, getattr(model, 'model_list', ())))


def snapshot(model: object) -> Hashable:
    """Like `fingerprint`, and quicker. But equal numbers of different types may differ in it."""
    return tuple([
        value.tobytes() if isinstance(value, np.ndarray) and not value.dtype.hasobject else
        value if type(value) in PLAIN else fingerprint(value)
        for value in _property_reader(type(model), ())(model)])  # type: ignore[arg-type]
