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
from omod_torch.io.models.store import receiver
from omod_torch.link import Constellation, Frames, Impairments, Psk, System, centre_tones
from omod_torch.link.adc import signs
from omod_torch.link.channels import Clustered, Mixed, Multipath, Rayleigh, ShortWindowWarning
from omod_torch.link.grid import ResourceGrid
from omod_torch.link.waveform import Stream
from omod_torch.ops import psi, psi_derivative, score
from omod_torch.ops.select import log_likelihood
from omod_torch.receivers.channel_prior import ChannelPrior
from omod_torch.receivers.estimation import ChannelEstimate, estimate_channel
from omod_torch.receivers.reception import Reception, StreamReception
from omod_torch.receivers.search import StreamWarning
from omod_torch.receivers.taps import AmbiguousPilotsWarning
from omod_torch.runtime.mismatch import MismatchWarning
from omod_torch.runtime.result import Calibration, Detection, Trace
from omod_torch.steps.priors import BoxPrior, ConstellationPrior, GaussianPrior, ProximalPrior
from omod_torch.training.run import train
from omod_torch.unfolding.envelope import OutsideTrainingWarning

__version__ = "0.2.0"

__all__ = ["System", "Frames", "Stream", "ResourceGrid", "Impairments", "Constellation", "Psk"]
__all__ += ["Multipath", "Rayleigh", "Clustered", "Mixed", "load_channels", "centre_tones", "signs"]
__all__ += ["detector", "Detection", "Calibration", "Trace", "unfolding"]
__all__ += ["DIEM", "DeepAMP", "DeepEP", "DeepHOTML", "OBMNet"]
__all__ += ["receiver", "Reception", "StreamReception", "ChannelPrior"]
__all__ += ["estimate_channel", "ChannelEstimate", "quantized_regression", "Regression"]
__all__ += ["train", "evaluate", "Report", "cost", "Cost"]
__all__ += ["load", "save", "save_bundle", "shipped_models", "export"]
__all__ += ["psi", "psi_derivative", "score", "log_likelihood"]
__all__ += ["BoxPrior", "ConstellationPrior", "GaussianPrior", "ProximalPrior"]
__all__ += ["AmbiguousPilotsWarning", "MismatchWarning", "OutsideTrainingWarning"]
__all__ += ["ShortWindowWarning", "StreamWarning"]
