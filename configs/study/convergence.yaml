# @package _global_
# The paper's two convergence figures, on one random problem with Gaussian A and θ.
name: convergence
convergence:
  m: 16
  n: 4
  gap_snr_db: 10 # the SNR, n / σ², of the objective gaps
  iterations: 100 # of the objective gaps
  snr_db: [0, 5, 10, 15, 20, 25, 30] # of the iteration counts
  epsilon: 0.01 # the distance to the optimum at which they are counted
  max_iterations: 20000
