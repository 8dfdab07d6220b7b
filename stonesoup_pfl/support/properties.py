"""Stone Soup's properties: a quicker `Property`, and new components with the same values."""
from operator import attrgetter
from typing import TypeVar

from stonesoup import base

Component = TypeVar('Component', bound=base.Base)


class Property(base.Property, property):
    """It is also a built-in `property`, so reading it runs no Python. A scan reads hundreds."""

    __get__ = property.__get__

    def __init__(self, **options: object) -> None:
        base.Property.__init__(self, **options)

    def __set_name__(self, owner: type, name: str) -> None:
        base.Property.__set_name__(self, owner, name)
        property.__init__(self, attrgetter(self._property_name), doc=self.__doc__ or '')

    def __copy__(self) -> base.Property:
        """A copy is made to give it a getter, which only the stock class would call."""
        stock = base.Property()
        vars(stock).update(vars(self))
        return stock


def copy_with(component: Component, **changes: object) -> Component:
    """Return a new instance of its class, with the same properties but for the `changes`."""
    properties = {name: getattr(component, name) for name in type(component).properties}
    return type(component)(**(properties | changes))
