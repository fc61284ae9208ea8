"""The Monte-Carlo loop, its yardsticks, and its tables and plots."""
