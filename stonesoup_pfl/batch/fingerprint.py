"""Hashable stand-ins for the content of Stone Soup's objects, which compare only by identity.

There are three, for three questions:

    fingerprint            Are two objects' properties equal, apart from some that are ignored?
    instance_fingerprint   Can one model take the other's place? It reads plain attributes too.
    cache_key              Has this model been seen before? It is the quickest, but may tell equal
                           numbers of different types apart, which in a cache costs only time.
"""
from collections.abc import Callable, Hashable
from functools import lru_cache
from operator import attrgetter

import numpy as np
from stonesoup.base import Base, BaseMeta
from stonesoup.types.angle import Angle

#: Values of these types are their own fingerprints.
PLAIN_TYPES = {int, float, str, type(None), BaseMeta}
SEQUENCE_TYPES = (list, tuple)
MIN_SIZE_AS_BYTES = 100  # a tuple of so many numbers would be slow to build and to hash

#: A measurement model's properties that give its sensor's pose, its orientation, and its noise.
POSE_FIELDS = ('translation_offset', 'rotation_offset', 'velocity', 'receivers')
ROTATION_FIELDS = ('rotation_offset',)
NOISE_FIELDS = ('noise_covar',)
#: Prefixes of the attributes that hold properties, or that add nothing to what a model computes.
SKIPPED_ATTRIBUTES = ('_property_', 'random_state', 'rotation_matrix', 'receiver_names')


@lru_cache(maxsize=256)
def _property_reader(kind: BaseMeta, ignore: tuple[str, ...]) -> Callable[[object], tuple]:
    """Return a function that gives an instance's class and properties, but not its seed."""
    # Reading a property's own attribute is several times as fast, where that is all it does.
    names = [name if field._getter else field._property_name
             for name, field in kind.properties.items() if name not in (*ignore, 'seed')]
    return attrgetter('__class__', *names, '__module__')  # two at least, so that it gives a tuple


def fingerprint(value: object, ignore: tuple[str, ...] = ()) -> Hashable:
    """Return something that is equal for objects whose properties are, other than `ignore`."""
    if isinstance(value, np.ndarray):
        if value.dtype.kind == 'O':
            return tuple(float(item) if isinstance(item, Angle) else item for item in value.flat)
        if value.size >= MIN_SIZE_AS_BYTES:
            return value.astype(float).tobytes()
        return tuple(np.asarray(value).ravel().tolist())  # Stone Soup's own `ravel` is slow
    kind: BaseMeta = type(value)
    if isinstance(kind, BaseMeta):
        value = _property_reader(kind, ignore)(value)
    if isinstance(value, SEQUENCE_TYPES):
        return tuple([item if type(item) in PLAIN_TYPES else fingerprint(item, ignore)
                      for item in value])
    return value if isinstance(value, Hashable) else id(value)


def instance_fingerprint(model: Base) -> Hashable:
    """Return the `fingerprint` with the other attributes, which a user's model may depend on."""
    attributes = [(name, value) for name, value in vars(model).items()
                  if not name.startswith(SKIPPED_ATTRIBUTES)]
    result = [fingerprint(model), fingerprint(attributes)]
    for member in getattr(model, 'model_list', ()):
        result.append(instance_fingerprint(member))
    return tuple(result)


def cache_key(model: Base) -> Hashable:
    """Return the model's properties, with each array of numbers as its raw bytes."""
    kind: BaseMeta = type(model)
    key: list[Hashable] = []
    for value in _property_reader(kind, ())(model):
        if isinstance(value, np.ndarray) and not value.dtype.hasobject:
            key.append(value.tobytes())
        elif type(value) in PLAIN_TYPES:
            key.append(value)
        else:
            key.append(fingerprint(value))
    return tuple(key)
