"""`functools.cached_property` without its lock, which before Python 3.12 triples its cost."""
from collections.abc import Callable
from typing import Generic, TypeVar

Owner, Value = TypeVar('Owner'), TypeVar('Value')


class lazy(Generic[Owner, Value]):  # noqa: N801
    def __init__(self, method: Callable[[Owner], Value]) -> None:
        self.method, self.name = method, method.__name__

    def __get__(self, instance: Owner, kind: type | None = None) -> Value:
        value = self.method(instance)
        setattr(instance, self.name, value)
        return value
