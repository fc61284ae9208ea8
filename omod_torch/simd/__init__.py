"""Explicit SIMD kernels: written in Python, and compiled for the host by LLVM on first use."""
