"""Evaluate a detector; see README.md."""

from omod_torch.cli.evaluate import main

if __name__ == "__main__":
    main()
