"""Detectors for one-bit massive MIMO-OFDM. The names in `__all__` are the public interface."""

from omod_torch import unfolding
from omod_torch.detectors.deep_amp import DeepAMP
from omod_torch.detectors.deep_ep import DeepEP
from omod_torch.detectors.deep_hotml import DeepHOTML
from omod_torch.detectors.diem import DIEM
from omod_torch.detectors.obmnet import OBMNet
from omod_torch.detectors.registry import detector
from omod_torch.detectors.regression import Regression, quantized_regression
from omod_torch.evaluation.cost import Cost, cost
from omod_torch.evaluation.report import Report
from omod_torch.evaluation.run import evaluate
from omod_torch.io.data.channels import load_channels
from omod_torch.io.models import load, save_bundle, shipped_models
from omod_torch.io.models import save_model as save
from omod_torch.io.models.export import export
from omod_torch.io.models.receiver import receiver
from omod_torch.link import (
    Clustered,
    Constellation,
    Frames,
    Impairments,
    Mixed,
    Multipath,
    Psk,
    Rayleigh,
    System,
    centre_tones,
)
from omod_torch.link.adc import signs
from omod_torch.link.channels import ShortWindowWarning
from omod_torch.link.grid import ResourceGrid
from omod_torch.link.streams import Stream
from omod_torch.ops import psi, psi_derivative, score
from omod_torch.ops.select import log_likelihood
from omod_torch.receivers.channel_prior import ChannelPrior
from omod_torch.receivers.estimation import ChannelEstimate, estimate_channel
from omod_torch.receivers.reception import Reception, StreamReception
from omod_torch.receivers.recording import StreamWarning
from omod_torch.receivers.taps import AmbiguousPilotsWarning
from omod_torch.runtime.mismatch import MismatchWarning
from omod_torch.runtime.result import Calibration, Detection, Trace
from omod_torch.steps.priors import BoxPrior, ConstellationPrior, GaussianPrior, ProximalPrior
from omod_torch.training.run import train
from omod_torch.unfolding.envelope import OutsideTrainingWarning

__version__ = "0.2.0"

__all__ = [
    "AmbiguousPilotsWarning",
    "BoxPrior",
    "Calibration",
    "ChannelEstimate",
    "ChannelPrior",
    "Clustered",
    "Constellation",
    "ConstellationPrior",
    "Cost",
    "DIEM",
    "DeepAMP",
    "DeepEP",
    "DeepHOTML",
    "Detection",
    "Frames",
    "GaussianPrior",
    "Impairments",
    "MismatchWarning",
    "Mixed",
    "Multipath",
    "OBMNet",
    "OutsideTrainingWarning",
    "ProximalPrior",
    "Psk",
    "Rayleigh",
    "Reception",
    "Regression",
    "Report",
    "ResourceGrid",
    "ShortWindowWarning",
    "Stream",
    "StreamReception",
    "StreamWarning",
    "System",
    "Trace",
    "centre_tones",
    "cost",
    "detector",
    "estimate_channel",
    "evaluate",
    "export",
    "load",
    "load_channels",
    "log_likelihood",
    "psi",
    "psi_derivative",
    "quantized_regression",
    "receiver",
    "save",
    "save_bundle",
    "score",
    "shipped_models",
    "signs",
    "train",
    "unfolding",
]
