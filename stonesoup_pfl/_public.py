"""The names that `stonesoup_pfl` offers."""
from ._learning_loop import LearningRound
from .associations import ReportAssociation
from .birth import UniformBirthDensity
from .bounds import StateBounds
from .build import PRESETS, Preset, build_tracker
from .compiling import precompile
from .dataassociator import SPADataAssociator
from .deleter import ExistenceDeleter
from .detectability import MarkovDetectability
from .feeder.clicks import ClickClusterFeeder
from .feeder.clutter import ClutterLearningFeeder
from .feeder.located import LocatedTrackFeeder
from .feeder.outliers import ArrivalOutlierFeeder
from .feeder.site import SiteErrorFeeder
from .ghosts import GhostResolver
from .hypothesiser import MixtureHypothesiser
from .initiator import PotentialObjectInitiator
from .learner import learn_tracker
from .mixturereducer import KernelReducer, KernelResampler
from .models import (
    DiscreteConstantVelocity,
    RangeMeasurementModel,
    StillModel,
    TDOAMeasurementModel,
)
from .monitor import Fit, FitMonitor
from .offline import OfflineTracker, track_offline
from .plotter import plot_belief, plot_recording
from .predictor import MixturePredictor
from .proposal import BootstrapProposal, EDHProposal, LEDHProposal, UnscentedProposal
from .reader import TDOAReader
from .recording.pipeline import RecordingResult, track_recording
from .sensor import SensorProfile, TDOASensor
from .smoother import MixtureSmoother
from .switching import SwitchingTransitionModel
from .tagged import TagTracker
from .tracker import MultisensorTracker
from .types import (
    BernoulliMixtureState,
    BernoulliMixtureStatePrediction,
    BernoulliMixtureStateUpdate,
    MixtureState,
    MixtureStatePrediction,
    MixtureStateUpdate,
)
from .updater import InvertibleFlowUpdater
from .writer import CSVTrackWriter

__all__ = [
    'ArrivalOutlierFeeder',
    'BernoulliMixtureState',
    'BernoulliMixtureStatePrediction',
    'BernoulliMixtureStateUpdate',
    'BootstrapProposal',
    'CSVTrackWriter',
    'ClickClusterFeeder',
    'ClutterLearningFeeder',
    'DiscreteConstantVelocity',
    'EDHProposal',
    'ExistenceDeleter',
    'Fit',
    'FitMonitor',
    'GhostResolver',
    'InvertibleFlowUpdater',
    'KernelReducer',
    'KernelResampler',
    'LEDHProposal',
    'LearningRound',
    'LocatedTrackFeeder',
    'MarkovDetectability',
    'MixtureHypothesiser',
    'MixturePredictor',
    'MixtureSmoother',
    'MixtureState',
    'MixtureStatePrediction',
    'MixtureStateUpdate',
    'MultisensorTracker',
    'OfflineTracker',
    'PRESETS',
    'PotentialObjectInitiator',
    'Preset',
    'RangeMeasurementModel',
    'RecordingResult',
    'ReportAssociation',
    'SPADataAssociator',
    'SensorProfile',
    'SiteErrorFeeder',
    'StateBounds',
    'StillModel',
    'SwitchingTransitionModel',
    'TDOAMeasurementModel',
    'TDOAReader',
    'TDOASensor',
    'TagTracker',
    'UniformBirthDensity',
    'UnscentedProposal',
    'build_tracker',
    'learn_tracker',
    'plot_belief',
    'plot_recording',
    'precompile',
    'track_offline',
    'track_recording',
]
