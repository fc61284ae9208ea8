"""A scenario, from the draw of its frames to their error counts."""
