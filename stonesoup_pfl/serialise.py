"""Lets Stone Soup's YAML load this package's classes, which it would otherwise read as lists."""
from typing import Any

from ruamel.yaml.constructor import ConstructorError
from stonesoup.base import Base
from stonesoup.serialise import get_class

PREFIX = '!stonesoup_pfl.'


def _construct(constructor: Any, suffix: str, node: Any) -> Any:
    try:
        kind = get_class(PREFIX + suffix)
        if not (isinstance(kind, type) and issubclass(kind, Base)):
            raise TypeError('it is not a component or a state')
        constructor.deep_construct = True
        return kind(**list(constructor.construct_yaml_omap(node))[0])
    except (ImportError, TypeError, ValueError) as error:
        raise ConstructorError(f'while constructing {PREFIX}{suffix}', node.start_mark,
                               str(error), node.start_mark) from error


def register(yaml: Any) -> None:
    yaml.constructor.add_multi_constructor(PREFIX, _construct)
