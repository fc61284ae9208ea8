"""Checks on arguments and on memory, shared by every layer."""
