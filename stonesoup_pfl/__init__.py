"""Multisensor multi-object tracking with invertible particle flow, for Stone Soup.

Everything public is here, and in `stonesoup_pfl.study`.
"""
from .birth import UniformBirthDensity
from .bounds import StateBounds
from .build import PRESETS, Preset, build_tracker
from .dataassociator import SPADataAssociator
from .deleter import ExistenceDeleter
from .detectability import MarkovDetectability
from .hypothesiser import MixtureHypothesiser
from .initiator import PotentialObjectInitiator
from .mixturereducer import KernelReducer, KernelResampler
from .models import DiscreteConstantVelocity, RangeMeasurementModel, TDOAMeasurementModel
from .predictor import MixturePredictor
from .proposal import BootstrapProposal, EDHProposal, LEDHProposal, UnscentedProposal
from .sensor import SensorProfile, TDOASensor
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
