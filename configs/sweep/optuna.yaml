# @package _global_
# Search the learning rate and the batch size for the best validation score. Needs the optuna extra.
defaults:
  - override /hydra/sweeper: optuna

hydra:
  mode: MULTIRUN
  sweeper:
    direction: minimize
    n_trials: 12
    n_jobs: 1
    sampler:
      seed: 0
    params:
      trainer.learning_rate: tag(log, interval(0.003, 0.1))
      trainer.batch_size: choice(2, 4, 8)
