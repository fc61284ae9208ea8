"""The frame around an algorithm, and its parts."""
