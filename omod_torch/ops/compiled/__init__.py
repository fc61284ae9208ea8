"""What the fused and the Triton operators share: traced steps, and the gradients of kernels."""
