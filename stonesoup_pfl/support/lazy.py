"""`functools.cached_property` without its lock, which before Python 3.12 triples its cost."""
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from functools import cached_property as lazy
else:
    class lazy:
        def __init__(self, method):
            self.method = method
            self.name = method.__name__

        def __get__(self, instance, owner=None):
            if instance is None:
                return self
            value = self.method(instance)
            setattr(instance, self.name, value)
            return value

__all__ = ['lazy']
