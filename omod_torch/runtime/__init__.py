"""The frame around an algorithm: its problem, units, batching, loops, replay and results."""

from omod_torch.runtime.loops import Iteration, iterate, take
from omod_torch.runtime.problem import Problem
from omod_torch.runtime.result import Calibration, Detection, Recorder
