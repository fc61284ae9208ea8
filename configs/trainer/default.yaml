max_steps: 1200
batch_size: 4 # frames per step and process, spread evenly over snr_range
# Train on this many subcarriers: the models do not depend on W, and a step is cheaper. It applies
# to the multipath and Rayleigh channels with perfect CSI and all tones in use. null is the full W.
subcarriers: 64

loss: log_mse # or mse
llr_weight: 1.0 # of the logarithm of the LLRs' cross-entropy
optimizer: adam # or sgd
learning_rate: 0.015
schedule: cosine # or constant
gradient_clip: 1.0

validate_every: 200 # steps; a checkpoint is written each time
validation_frames: 64 # at each of six SNRs, at the full W

accelerator: cpu # or gpu
devices: 1 # processes per machine; more than one means DDP
num_nodes: 1
workers: 0 # DataLoader processes that draw frames
