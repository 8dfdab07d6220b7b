"""Hash the content of any object, with the same result in every process, to tell what has changed.

A digest covers the user's own code, but knows the classes and functions of installed packages only
by their names and modules. It leaves out what differs between two equal runs: random ids, the
states of generators, and the time at which the runs start.

Saved runs hold digests, and a folder refuses a run whose digest differs. So the text that is
hashed here must not change between releases. Nor may the name or the module of a class that a
tracker holds, such as `Replay`, `PHDTracker` or a scenario's.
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
#: Of an instance of these, only the class counts.
RANDOM_TYPES = (UUID, random.Random, np.random.RandomState, np.random.Generator)
#: What Python and Stone Soup keep in a class, which says nothing of what it does.
IGNORED_CLASS_ATTRIBUTES = {
    '__dict__', '__doc__', '__module__', '__weakref__', '__slotnames__', '__annotations__',
    '__firstlineno__', '__dataclass_fields__', '_abc_impl', '_subclasses', '_properties'}
#: Older digests lack these properties, so they count only if they differ from their defaults.
LATER_PROPERTIES = ('check_model', 'fill_gaps', 'initial_objects')
#: A larger array of numbers is hashed as bytes, which is much faster than one number at a time.
MAX_LISTED_SIZE = 1000


class Digest:
    """Call it with an object, and it returns a text that stands for the object's content.

    Times count from `origin`. Unless it is `with_code`, a class or a function counts by its name.
    """

    def __init__(self, origin: datetime.datetime, with_code: bool = True) -> None:
        self.origin, self.with_code = origin, with_code
        #: Each object that was met, and its digest, by id. Holding it stops the id being reused.
        self.visited: dict[int, tuple[object, str]] = {}
        #: The ids of the objects in the closures of functions.
        self.captured_ids: set[int] = set()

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
        if id(value) not in self.visited:
            self.visited[id(value)] = value, 'itself'  # for a reference from within it
            # Older digests have a plain empty set where a `Silence` is.
            value_class = OrderedSet if isinstance(value, Silence) else type(value)
            text = ' '.join([value_class.__name__, *self._digest_members(value)])
            self.visited[id(value)] = value, hashlib.sha256(text.encode()).hexdigest()[:24]
        return self.visited[id(value)][1]

    def _digest_members(self, value: object) -> list[str]:
        if isinstance(value, np.ndarray):
            return list(map(self, _array_content(value)))
        if isinstance(value, list | tuple):
            return list(map(self, value))
        if isinstance(value, Set):
            return sorted(map(self, value))
        if isinstance(value, Mapping):
            return sorted(f'{self(key)}={self(item)}' for key, item in value.items())
        if isinstance(value, ModuleType):
            return [value.__name__]
        if isinstance(value, type | FunctionType | GeneratorType | CodeType):
            name = getattr(value, '__qualname__', '').rpartition('.')[2]
            if not self.with_code:
                return [name]
            return [name, *map(self, self._definition_of(value))]
        if isinstance(value, RANDOM_TYPES):
            return []
        return list(map(self, _instance_content(value)))

    def _definition_of(self,
                       value: type | FunctionType | GeneratorType | CodeType) -> list[object]:
        """Return the objects that decide what a piece of code does."""
        if isinstance(value, CodeType):
            return [value.co_code, value.co_consts, value.co_names]
        if isinstance(value, GeneratorType):
            frame = value.gi_frame
            if frame is None:  # it has finished
                return []
            return [value.gi_code, dict(frame.f_locals),
                    _globals_used(value.gi_code, frame.f_globals)]
        if isinstance(value, type):
            if _is_installed(value.__module__):
                return [value.__module__]
            return [value.__bases__, {name: attribute for name, attribute in vars(value).items()
                                      if name not in IGNORED_CLASS_ATTRIBUTES}]
        closure = []
        for cell in value.__closure__ or ():
            with suppress(ValueError):  # a variable that has no value yet
                closure.append(cell.cell_contents)
        self.captured_ids.update(map(id, closure))
        if _is_installed(value.__globals__.get('__name__')):
            return [value.__module__, closure]
        return [value.__code__, value.__defaults__, value.__kwdefaults__, vars(value), closure,
                _globals_used(value.__code__, value.__globals__)]


def _array_content(array: np.ndarray) -> list[object]:
    if array.size > MAX_LISTED_SIZE and array.dtype.kind in 'biuf':
        fractions, exponents = np.frexp(np.asarray(array, dtype=float))
        rounded = np.round(fractions, 10).tobytes() + exponents.tobytes()
        return [array.shape, hashlib.sha256(rounded).digest()]
    return [array.shape, *np.asarray(array).ravel().tolist()]


def _instance_content(value: object) -> list[object]:
    """Return the objects that make up an instance of any other class."""
    value_class = type(value)
    if isinstance(value, MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, property):
        return [value.fget]
    if isinstance(value, cached_property):
        return [value.func]
    if _is_installed(value_class.__module__) and hasattr(value, '__wrapped__'):
        return [value.__wrapped__]  # a cached or compiled function
    if isinstance(value, Base):
        return [value_class, _component_content(value)]
    try:
        reduced = value.__reduce_ex__(4)
    except Exception:  # it cannot be pickled, as a lock or an open file cannot
        return [value_class, getattr(value, '__dict__', None)]
    if isinstance(reduced, str):  # the name of a global
        return [reduced]
    # The arguments and the state from which pickle would rebuild it.
    return [value_class,
            *(list(part) if isinstance(part, Iterator) else part for part in reduced[1:])]


def _component_content(component: Base) -> dict[str, object]:
    component_class = type(component)
    if component_class.__module__.partition('.')[0] != PACKAGE:
        return {name: value for name, value in vars(component).items()
                if not isinstance(getattr(component_class, name, None), cached_property)}
    # In this package's components, all but the properties is a cache.
    content = {}
    for name in component._properties:
        value = getattr(component, name)
        if not (name in LATER_PROPERTIES and value == component_class.properties[name].default):
            content[name] = value
    return content


@cache
def _is_installed(module: str | None) -> bool:
    """Whether the module of this name is Python's or a package's, and not the user's own."""
    if str(module).partition('.')[0] in (PACKAGE, 'stonesoup', *sys.builtin_module_names):
        return True
    file = getattr(sys.modules.get(str(module)), '__file__', None)
    if module == '__main__' or file is None:
        return False
    path = Path(file)
    return (path.is_relative_to(sysconfig.get_path('stdlib'))
            or 'site-packages' in path.parts or 'dist-packages' in path.parts)


def _names_used(code: CodeType) -> set[str]:
    """Return the global and attribute names in this code, and in the functions within it."""
    names = set(code.co_names)
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            names |= _names_used(constant)
    return names


def _globals_used(code: CodeType, scope: Mapping[str, object]) -> dict[str, object]:
    """Return the globals that the code may read, as `name` or as a user's `module.name`."""
    names = sorted(_names_used(code))
    used = {name: scope[name] for name in names if name in scope}
    for module in list(used.values()):
        if isinstance(module, ModuleType) and not _is_installed(module.__name__):
            used |= {f'{module.__name__}.{name}': vars(module)[name]
                     for name in names if name in vars(module)}
    return used
