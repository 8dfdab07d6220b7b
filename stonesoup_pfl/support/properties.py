"""Stone Soup's `Property`, read at the speed of a plain attribute. A scan reads hundreds."""
from operator import attrgetter

from stonesoup import base


class Property(base.Property, property):
    """It is also a built-in `property`, so that reading it runs no Python code."""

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
