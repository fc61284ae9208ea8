"""Numerics under every detector: ψ, the operators and their small batched solves."""

from omod_torch.ops.dense import DenseOperator
from omod_torch.ops.gaussian import psi, psi_derivative
from omod_torch.ops.select import score

__all__ = ["DenseOperator", "psi", "psi_derivative", "score"]
