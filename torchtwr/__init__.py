"""Two-way relay channels with physical-layer network coding, in PyTorch."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from torchtwr._util.errors import InputError as InputError
    from torchtwr.analysis.bounds import information_rates as information_rates
    from torchtwr.analysis.bounds import union_bound as union_bound
    from torchtwr.analysis.exit import exit_chart as exit_chart
    from torchtwr.channels.asynchronous import AsynchronousChannel as AsynchronousChannel
    from torchtwr.channels.base import Channel as Channel
    from torchtwr.channels.memoryless import FlatChannel as FlatChannel
    from torchtwr.channels.memoryless import OFDMChannel as OFDMChannel
    from torchtwr.channels.memoryless import RayleighChannel as RayleighChannel
    from torchtwr.channels.multipath import MultipathChannel as MultipathChannel
    from torchtwr.channels.observation import Observation as Observation
    from torchtwr.codes.convolutional import ConvolutionalCode as ConvolutionalCode
    from torchtwr.codes.cyclic import euclidean_code as euclidean_code
    from torchtwr.codes.files import load_code as load_code
    from torchtwr.codes.files import save_alist as save_alist
    from torchtwr.codes.ldpc import LDPCCode as LDPCCode
    from torchtwr.codes.ldpc import uncoded as uncoded
    from torchtwr.codes.ldpc_constructions import irregular_code as irregular_code
    from torchtwr.codes.ldpc_constructions import regular_code as regular_code
    from torchtwr.codes.standard import standard_code as standard_code
    from torchtwr.codes.turbo import TurboCode as TurboCode
    from torchtwr.decoders.convolutional import BCJRDecoder as BCJRDecoder
    from torchtwr.decoders.convolutional import JointTrellisDecoder as JointTrellisDecoder
    from torchtwr.decoders.convolutional import ViterbiDecoder as ViterbiDecoder
    from torchtwr.decoders.ldpc import JointLDPCDecoder as JointLDPCDecoder
    from torchtwr.decoders.ldpc import LDPCDecoder as LDPCDecoder
    from torchtwr.decoders.turbo import TurboDecoder as TurboDecoder
    from torchtwr.detectors.demapper import PairDemapper as PairDemapper
    from torchtwr.detectors.equaliser import TrellisEqualiser as TrellisEqualiser
    from torchtwr.detectors.mmse import MMSEDetector as MMSEDetector
    from torchtwr.detectors.neural import NeuralDetector as NeuralDetector
    from torchtwr.detectors.ungerboeck import UngerboeckDetector as UngerboeckDetector
    from torchtwr.estimators.code_aided import CodeAidedEstimator as CodeAidedEstimator
    from torchtwr.estimators.estimate import Estimate as Estimate
    from torchtwr.estimators.pilots import PilotEstimator as PilotEstimator
    from torchtwr.experiments.building import build_modules as build_modules
    from torchtwr.experiments.loading import load_experiment as load_experiment
    from torchtwr.experiments.running import run_experiment as run_experiment
    from torchtwr.link.link import Link as Link
    from torchtwr.modulation.constellations import Constellation as Constellation
    from torchtwr.receivers.receiver import Receiver as Receiver
    from torchtwr.receivers.weights import load_weights as load_weights
    from torchtwr.receivers.weights import save_weights as save_weights
    from torchtwr.recordings.decoding import decode_samples as decode_samples
    from torchtwr.recordings.transmitting import write_waveforms as write_waveforms
    from torchtwr.runs.curves import Curve as Curve
    from torchtwr.runs.pooling import load_results as load_results
    from torchtwr.runs.results import Results as Results
    from torchtwr.runs.simulate import simulate as simulate
    from torchtwr.training.constellations import ConstellationTraining as ConstellationTraining
    from torchtwr.training.module import ReceiverTraining as ReceiverTraining

__version__ = "0.2.0"

# Imported on first use, so that the command line starts without torch.
_HOMES = {
    "InputError": "_util.errors",
    "load_code": "codes.files",
    "save_alist": "codes.files",
    "LDPCCode": "codes.ldpc",
    "uncoded": "codes.ldpc",
    "irregular_code": "codes.ldpc_constructions",
    "regular_code": "codes.ldpc_constructions",
    "euclidean_code": "codes.cyclic",
    "ConvolutionalCode": "codes.convolutional",
    "TurboCode": "codes.turbo",
    "standard_code": "codes.standard",
    "Constellation": "modulation.constellations",
    "Channel": "channels.base",
    "Observation": "channels.observation",
    "FlatChannel": "channels.memoryless",
    "OFDMChannel": "channels.memoryless",
    "RayleighChannel": "channels.memoryless",
    "MultipathChannel": "channels.multipath",
    "AsynchronousChannel": "channels.asynchronous",
    "BCJRDecoder": "decoders.convolutional",
    "JointTrellisDecoder": "decoders.convolutional",
    "ViterbiDecoder": "decoders.convolutional",
    "TurboDecoder": "decoders.turbo",
    "JointLDPCDecoder": "decoders.ldpc",
    "LDPCDecoder": "decoders.ldpc",
    "PairDemapper": "detectors.demapper",
    "TrellisEqualiser": "detectors.equaliser",
    "MMSEDetector": "detectors.mmse",
    "NeuralDetector": "detectors.neural",
    "UngerboeckDetector": "detectors.ungerboeck",
    "Estimate": "estimators.estimate",
    "PilotEstimator": "estimators.pilots",
    "CodeAidedEstimator": "estimators.code_aided",
    "Link": "link.link",
    "Receiver": "receivers.receiver",
    "load_weights": "receivers.weights",
    "save_weights": "receivers.weights",
    "exit_chart": "analysis.exit",
    "information_rates": "analysis.bounds",
    "union_bound": "analysis.bounds",
    "Curve": "runs.curves",
    "simulate": "runs.simulate",
    "Results": "runs.results",
    "load_results": "runs.pooling",
    "ConstellationTraining": "training.constellations",
    "ReceiverTraining": "training.module",
    "load_experiment": "experiments.loading",
    "build_modules": "experiments.building",
    "run_experiment": "experiments.running",
    "write_waveforms": "recordings.transmitting",
    "decode_samples": "recordings.decoding",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'torchtwr' has no attribute {name!r}")
    return getattr(import_module(f"torchtwr.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
