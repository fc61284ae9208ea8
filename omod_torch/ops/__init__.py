"""Numerics under every detector: ψ, the operators and their small batched solves."""

from omod_torch.ops.dense import DenseOperator
from omod_torch.ops.elementwise import as_complex, as_pairs, both_parts, fused_by
from omod_torch.ops.gaussian import psi, psi_derivative
from omod_torch.ops.matmul import times
from omod_torch.ops.ofdm import OfdmOperator, response_of
from omod_torch.ops.operator import Grouping, Matrices, Operator, Samples, per_frame
from omod_torch.ops.portable import PortableOperator
from omod_torch.ops.select import score
from omod_torch.ops.steps import Math, Pair, Real, V
