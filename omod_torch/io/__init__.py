"""Model files, frame files and exports."""
