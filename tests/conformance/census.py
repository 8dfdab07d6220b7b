"""Stone Soup's concrete classes, and the register of what is checked of each."""
import importlib
import inspect
import pkgutil

from stonesoup.deleter.base import Deleter
from stonesoup.feeder.base import Feeder
from stonesoup.gater.base import Gater
from stonesoup.measures.base import BaseMeasure
from stonesoup.metricgenerator.base import MetricGenerator
from stonesoup.mixturereducer.base import MixtureReducer
from stonesoup.models.measurement import MeasurementModel
from stonesoup.models.transition import TransitionModel
from stonesoup.sensor.sensor import Sensor
from stonesoup.sensormanager.reward import RewardFunction
from stonesoup.smoother.base import Smoother
from stonesoup.writer.base import Writer

FAMILIES = {
    'measurement models': MeasurementModel, 'transition models': TransitionModel,
    'sensors': Sensor, 'feeders': Feeder, 'gaters': Gater, 'deleters': Deleter,
    'reducers': MixtureReducer, 'smoothers': Smoother, 'measures': BaseMeasure,
    'metric generators': MetricGenerator, 'rewards': RewardFunction, 'writers': Writer}
PACKAGES = ('models', 'simulator', 'sensor', 'feeder', 'gater', 'deleter', 'mixturereducer',
            'smoother', 'measures', 'metricgenerator', 'sensormanager', 'writer')
# These need packages that Stone Soup does not install.
OPTIONAL = ('.graph', '.image', '.kafka', '.optuna')
# These declare a property and do nothing: they are bases in all but name.
EMPTY = ('TrackWriter', 'MetricsWriter')

WORKS = {}  # by the name of a class: its check
REFUSED = {}  # by the name of a class: what raises the error, and words that the error must have


def _import_all():
    for name in PACKAGES:
        package = importlib.import_module(f'stonesoup.{name}')
        for module in pkgutil.walk_packages(package.__path__, f'{package.__name__}.'):
            if '.tests' not in module.name and not module.name.endswith(OPTIONAL):
                importlib.import_module(module.name)


def _is_concrete_stock_class(kind):
    is_stock = kind.__module__.startswith('stonesoup.') and not kind.__module__.endswith(OPTIONAL)
    is_importable = getattr(inspect.getmodule(kind), kind.__name__, None) is kind
    is_a_base = inspect.isabstract(kind) or kind.__name__.startswith('_') or kind.__name__ in EMPTY
    return is_stock and is_importable and not is_a_base


def concrete_classes():
    """Return the classes of each family, in order of name."""
    _import_all()
    by_family = {}
    for family, base in FAMILIES.items():
        kinds = [kind for kind in base.subclasses if _is_concrete_stock_class(kind)]
        by_family[family] = sorted(kinds, key=lambda kind: kind.__name__)
    return by_family


def works(*names):
    """Register a check of the named classes. It gets a class and a folder, and asserts."""
    def register(check):
        WORKS.update(dict.fromkeys(names, check))
        return check
    return register


def refused(*names, saying=None):
    """Register a use of the named classes that must fail, with their name or `saying`."""
    def register(act):
        REFUSED.update({name: (act, saying or name) for name in names})
        return act
    return register
