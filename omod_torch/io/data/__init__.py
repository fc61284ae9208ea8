"""A user's arrays: frames, captures and channels to read, and detections to write."""
