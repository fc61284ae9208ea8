"""Files: models, a user's data, and the folders of runs."""
