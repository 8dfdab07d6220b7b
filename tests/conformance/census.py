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

WORKS, REFUSED = {}, {}


def _import_all():
    for name in PACKAGES:
        package = importlib.import_module(f'stonesoup.{name}')
        for module in pkgutil.walk_packages(package.__path__, f'{package.__name__}.'):
            if '.tests' not in module.name and not module.name.endswith(OPTIONAL):
                importlib.import_module(module.name)


def concrete_classes():
    """By family, in order of name."""
    _import_all()
    return {family: sorted(
        (kind for kind in base.subclasses
         if kind.__module__.startswith('stonesoup.') and not kind.__module__.endswith(OPTIONAL)
         and getattr(inspect.getmodule(kind), kind.__name__, None) is kind
         and not inspect.isabstract(kind) and kind.__name__[0] != '_'
         and kind.__name__ not in EMPTY), key=lambda kind: kind.__name__)
        for family, base in FAMILIES.items()}


def works(*names):
    """Marks a function of the class and a scratch folder, which asserts the right result."""
    def register(check):
        WORKS.update(dict.fromkeys(names, check))
        return check
    return register


def refused(*names, saying=None):
    """Marks a function of the class, whose error has the class's name or the words given."""
    def register(act):
        REFUSED.update({name: (act, saying or name) for name in names})
        return act
    return register
