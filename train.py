"""Train a detector; see README.md."""

from omod_torch.cli.train import main

if __name__ == "__main__":
    main()
