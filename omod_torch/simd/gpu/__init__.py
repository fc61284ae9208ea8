"""The printer of Triton, and launches and tapes on a GPU. Importing any of it imports Triton."""
