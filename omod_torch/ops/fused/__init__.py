"""The fused CPU back end."""
