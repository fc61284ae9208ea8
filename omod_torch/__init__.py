"""Detectors for one-bit massive MIMO-OFDM. The names in `__all__` are the public interface."""

from omod_torch import _moved
from omod_torch.detectors.registry import detector
from omod_torch.detectors.regression import Regression, quantized_regression
from omod_torch.io.channels import load_channels
from omod_torch.io.export import export
from omod_torch.io.models import load, save_bundle, shipped_models
from omod_torch.link import Constellation, Frames, Multipath, Rayleigh, System, centre_tones
from omod_torch.link.adc import signs
from omod_torch.ops import psi, psi_derivative, score
from omod_torch.receivers.estimation import ChannelEstimate, estimate_channel
from omod_torch.unfolding.network import OutsideTrainingWarning
from omod_torch.unfolding.priors import BoxPrior, ConstellationPrior, GaussianPrior, ProximalPrior
from omod_torch.unfolding.result import Detection, Trace

__version__ = "0.2.0"
_moved.install()

__all__ = [
    "BoxPrior",
    "ChannelEstimate",
    "Constellation",
    "ConstellationPrior",
    "Detection",
    "Frames",
    "GaussianPrior",
    "Multipath",
    "OutsideTrainingWarning",
    "ProximalPrior",
    "Rayleigh",
    "Regression",
    "System",
    "Trace",
    "centre_tones",
    "detector",
    "estimate_channel",
    "export",
    "load",
    "load_channels",
    "psi",
    "psi_derivative",
    "quantized_regression",
    "save_bundle",
    "score",
    "shipped_models",
    "signs",
]
