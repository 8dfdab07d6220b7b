"""Lets Stone Soup's YAML load this package's classes, which it would otherwise read as lists."""
from ruamel.yaml import YAML
from ruamel.yaml.constructor import ConstructorError, SafeConstructor
from ruamel.yaml.nodes import Node
from stonesoup.base import Base
from stonesoup.serialise import get_class

from .batch.hypotheses import DetectionHypothesis, ScanHypothesis
from .batch.scan import Scan
from .saved.version1 import YAML_CLASSES

PREFIX = '!stonesoup_pfl.'


def _construct(constructor: SafeConstructor, suffix: str, node: Node) -> Base:
    try:
        kind = YAML_CLASSES.get(suffix) or get_class(PREFIX + suffix)
        if not (isinstance(kind, type) and issubclass(kind, Base)):
            raise TypeError('it is not a component or a state')
        constructor.deep_construct = True
        # This generator yields an empty mapping, and fills it only as it runs to its end.
        (properties,) = constructor.construct_yaml_omap(node)
        return kind(**properties)
    except (ImportError, TypeError, ValueError) as error:
        raise ConstructorError(f'while constructing {PREFIX}{suffix}', node.start_mark,
                               str(error), node.start_mark) from error


def register(yaml: YAML) -> None:
    yaml.constructor.add_multi_constructor(PREFIX, _construct)
    # Internal classes are written as the stock ones that they stand for.
    yaml.representer.add_representer(
        Scan, lambda representer, scan: representer.represent_data(set(scan)))
    for kind in (ScanHypothesis, DetectionHypothesis):
        yaml.representer.add_representer(
            kind, lambda representer, value: representer.represent_data(value.as_stock()))
