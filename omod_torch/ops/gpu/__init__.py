"""The operator on Triton's kernels. Importing any of it imports Triton."""
