max_steps: 1200
# Frames per step and process, spread evenly over snr_range. null is 4, or more where a frame has
# fewer than 64 tones: on one tone 256, or with more than 8 users as many as hold 2,048 symbols.
batch_size: null
# Train on this many subcarriers: the models do not depend on W, and a step is cheaper. It applies
# to channels that hold at any W, with perfect CSI and all tones in use. null is the full W.
subcarriers: 64

# log_mse, mse or cross_entropy; or the import path of a function (result, frames), or a _target_
# node. null is the model's own `default_loss`, or else log_mse.
loss: null
llr_weight: 1.0 # of the logarithm of the LLRs' cross-entropy
optimizer: adam # or sgd; or an import path such as torch.optim.AdamW, or a _target_ node
learning_rate: 0.015
schedule: cosine # or constant; or a _target_ node of one of torch's schedulers, stepped each step
gradient_clip: 1.0
freeze: [] # names of parameters, per-layer scalars or submodules; * is a wildcard
grow: null # start with one layer, and add one after every this many steps
learn_thresholds: null # true also learns the level of system.thresholds, and stores it in the model

validate_every: 200 # steps; a checkpoint is written each time
validation_frames: null # at each of six SNRs, at the full W; null is 16 times the default batch
check_frames: null # for lost frames of the final model; null is 16 times validation_frames

callbacks: [] # _target_ nodes of Lightning callbacks
logger: null # TensorBoard in output_dir; or false, or a _target_ node of a Lightning logger
pictures: true # draw figures for TensorBoard at each validation

accelerator: auto # a GPU for each process if there are enough; or cpu, or gpu
devices: 1 # processes per machine; more than one means DDP
num_nodes: 1
workers: 0 # DataLoader processes that draw frames, where the CPU makes the random numbers
