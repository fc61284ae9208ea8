"""Draw the figures and tables of stored results anew; see docs/evaluation.md."""

from omod_torch.cli.redraw import main

if __name__ == "__main__":
    main()
