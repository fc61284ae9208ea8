"""The kit for unfolded networks: the frame around an algorithm, and its parts.

The names in `__all__` are public. The layers of DIEM and DeepEP are made of them.
"""

from omod_torch.ops.operator import Operator, Samples, per_frame
from omod_torch.ops.steps import Math, Real, V
from omod_torch.runtime.problem import Problem
from omod_torch.runtime.replay import RecordingWarning
from omod_torch.steps.em import Target, e_step, extrapolate, gradient, gradient_step
from omod_torch.steps.fit import Habits
from omod_torch.steps.priors import BoxPrior, ConstellationPrior, GaussianPrior, HullPrior, Prior
from omod_torch.steps.sites import Damping
from omod_torch.steps.symbols import Gaussian
from omod_torch.unfolding.detector import Detector
from omod_torch.unfolding.envelope import Envelope
from omod_torch.unfolding.ep_layers import Messages
from omod_torch.unfolding.network import Network, Readout
from omod_torch.unfolding.prepared import Prepared, Unconditioned
from omod_torch.unfolding.scalars import Weights

__all__ = ["Detector", "Network", "Readout", "Weights", "Envelope", "Habits", "RecordingWarning"]
__all__ += ["Problem", "Prepared", "Unconditioned", "Operator", "Samples", "Math", "Real", "V"]
__all__ += ["Target", "e_step", "extrapolate", "gradient", "gradient_step", "per_frame"]
__all__ += ["Prior", "BoxPrior", "ConstellationPrior", "GaussianPrior", "HullPrior"]
__all__ += ["Messages", "Gaussian", "Damping"]
