"""The fused CPU back end: explicit SIMD kernels, compiled for the host by LLVM on first use."""
