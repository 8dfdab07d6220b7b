"""A digest of any object's content that is the same in every process, to tell what has changed.

It covers the user's own code, but takes installed packages' code on trust. It leaves out what
differs between two equal runs: random ids, generators' states, and the time at which they start.
"""
import datetime
import hashlib
import random
import re
import sys
import sysconfig
from collections.abc import Iterator, Mapping, Set
from contextlib import suppress
from functools import cache, cached_property
from pathlib import Path
from types import CodeType, FunctionType, GeneratorType, MethodType, ModuleType
from uuid import UUID

import numpy as np
from ordered_set import OrderedSet
from stonesoup.base import Base

from ..batch.scan import Silence

PACKAGE = __name__.partition('.')[0]
RANDOM_ID = re.compile(r'[0-9a-f]{8}(-?[0-9a-f]{4}){3}-?[0-9a-f]{12}')
UNCOUNTED = (UUID, random.Random, np.random.RandomState, np.random.Generator)
#: What Python and Stone Soup note in a class, which says nothing of what it does.
NOTES = {'__dict__', '__doc__', '__module__', '__weakref__', '__slotnames__', '__annotations__',
         '__firstlineno__', '__dataclass_fields__', '_abc_impl', '_subclasses', '_properties'}
#: Properties that came after studies could be stored, and so are not in their digests.
ADDED = ('check_model', 'fill_gaps', 'initial_objects')


def _is_unused_addition(component: Base, name: str) -> bool:
    return name in ADDED and getattr(component, name) == type(component).properties[name].default


@cache
def _installed(module: str | None) -> bool:
    if str(module).partition('.')[0] in (PACKAGE, 'stonesoup', *sys.builtin_module_names):
        return True
    file = getattr(sys.modules.get(str(module)), '__file__', None)
    return module != '__main__' and file is not None and (
        Path(file).is_relative_to(sysconfig.get_path('stdlib'))
        or not {'site-packages', 'dist-packages'}.isdisjoint(Path(file).parts))


def _names(code: CodeType) -> set[str]:
    return set(code.co_names).union(
        *(_names(inner) for inner in code.co_consts if isinstance(inner, CodeType)))


def _globals(code: CodeType, scope: Mapping[str, object]) -> dict[str, object]:
    """Those that the code may read, as `name` or as `module.name`."""
    names = sorted(_names(code))
    found = {name: scope[name] for name in names if name in scope}
    for module in list(found.values()):
        if isinstance(module, ModuleType) and not _installed(module.__name__):
            found |= {f'{module.__name__}.{name}': vars(module)[name]
                      for name in names if name in vars(module)}
    return found


class Digest:
    """Call it with objects. Times count from `origin`. Without `code`, code counts by its name."""

    def __init__(self, origin: datetime.datetime, code: bool = True) -> None:
        self.origin, self.code = origin, code
        #: Each object that was met, and its digest, by id. Holding it keeps the id its own.
        self.met: dict[int, tuple[object, str]] = {}
        #: The ids of what functions have closed over.
        self.captured: set[int] = set()

    def __call__(self, value: object) -> str:
        if isinstance(value, np.generic):
            value = value.item()
        if isinstance(value, float):
            return f'{value:.10g}'  # the last digits differ between machines
        if isinstance(value, str):
            return repr(RANDOM_ID.sub('', value))
        if value is None or isinstance(value, int | complex | bytes):
            return repr(value)
        if isinstance(value, datetime.datetime):
            return f'@{value.replace(tzinfo=None) - self.origin.replace(tzinfo=None)}'
        if id(value) not in self.met:
            self.met[id(value)] = value, 'itself'
            kind = OrderedSet if isinstance(value, Silence) else type(value)
            text = ' '.join([kind.__name__, *self._parts(value)])
            self.met[id(value)] = value, hashlib.sha256(text.encode()).hexdigest()[:24]
        return self.met[id(value)][1]

    def _parts(self, value: object) -> Iterator[str]:
        if isinstance(value, np.ndarray) and value.size > 1000 and value.dtype.kind in 'biuf':
            fractions, exponents = np.frexp(np.asarray(value, dtype=float))
            yield from map(self, (value.shape, hashlib.sha256(
                np.round(fractions, 10).tobytes() + exponents.tobytes()).digest()))
        elif isinstance(value, np.ndarray):
            yield from map(self, (value.shape, *np.asarray(value).ravel().tolist()))
        elif isinstance(value, list | tuple):
            yield from map(self, value)
        elif isinstance(value, Set):
            yield from sorted(map(self, value))
        elif isinstance(value, Mapping):
            yield from sorted(f'{self(key)}={self(item)}' for key, item in value.items())
        elif isinstance(value, ModuleType):
            yield value.__name__
        elif isinstance(value, type | FunctionType | GeneratorType | CodeType):
            yield getattr(value, '__qualname__', '').rpartition('.')[2]
            yield from map(self, self._definition(value) if self.code else ())
        elif not isinstance(value, UNCOUNTED):
            yield from map(self, self._content(value))

    def _definition(self, value: type | FunctionType | GeneratorType | CodeType) -> list[object]:
        if isinstance(value, CodeType):
            return [value.co_code, value.co_consts, value.co_names]
        if isinstance(value, GeneratorType):
            frame = value.gi_frame
            return [] if frame is None else [
                value.gi_code, dict(frame.f_locals), _globals(value.gi_code, frame.f_globals)]
        if isinstance(value, type):
            return [value.__module__] if _installed(value.__module__) else [
                value.__bases__, {key: own for key, own in vars(value).items()
                                  if key not in NOTES}]
        closure = []
        for cell in value.__closure__ or ():
            with suppress(ValueError):  # a variable that has no value yet
                closure.append(cell.cell_contents)
        self.captured.update(map(id, closure))
        if _installed(value.__globals__.get('__name__')):
            return [value.__module__, closure]
        return [value.__code__, value.__defaults__, value.__kwdefaults__, vars(value), closure,
                _globals(value.__code__, value.__globals__)]

    @staticmethod
    def _content(value: object) -> list[object]:
        kind = type(value)
        if isinstance(value, MethodType):
            return [value.__func__, value.__self__]
        if isinstance(value, property):
            return [value.fget]
        if isinstance(value, cached_property):
            return [value.func]
        if _installed(kind.__module__) and hasattr(value, '__wrapped__'):  # cached or compiled
            return [value.__wrapped__]
        if isinstance(value, Base):
            if kind.__module__.partition('.')[0] == PACKAGE:  # the rest of these is caches
                return [kind, {name: getattr(value, name) for name in value._properties
                               if not _is_unused_addition(value, name)}]
            return [kind, {name: own for name, own in vars(value).items()
                           if not isinstance(getattr(kind, name, None), cached_property)}]
        try:
            reduced = value.__reduce_ex__(4)
        except Exception:  # it cannot be pickled, as a lock or an open file cannot
            return [kind, getattr(value, '__dict__', None)]
        return [reduced] if isinstance(reduced, str) else [
            kind, *(list(part) if isinstance(part, Iterator) else part for part in reduced[1:])]
