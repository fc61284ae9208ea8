# What training and evaluation share. An experiment sets the first three, and the system's size.
name: 16qam_128x10 # picks the shipped models
snr_range: [-12, 17] # training draws the SNR from here
snr_db: [-10, -5, 0, 5, 10, 15] # evaluation measures here
symbols_per_channel: 1 # data symbols that share one channel and its estimate

seed: 0
draws: auto # a GPU makes its own random numbers; cpu gives the same frames on every device
overwrite: false # replace another run's results in output_dir
progress: true

hydra:
  output_subdir: null
  callbacks:
    summary: {_target_: omod_torch.cli.sweeps.Summary}
  help:
    template: |
      omod_torch: train and evaluate detectors for one-bit massive MIMO-OFDM.

        omod-evaluate 'detectors=[zf,ep,deep_amp]' 'snr_db=[0,5,10]'     # a first curve
        omod-train +experiment=16qam_128x10 model=deep_amp output_dir=run  # train a network
        omod-evaluate 'detectors=[deep_amp,ep]' checkpoint=run             # and evaluate it
        omod-train -m +study=ablation                                      # train, compare, draw
        omod-train run/config.yaml output_dir=again                        # repeat a run
        omod-detect frames.mat --qam 16 --output detected.mat              # your own frames
        omod-export run model.onnx --size 128 10 256                       # for use elsewhere

      In a checkout the first three are python evaluate.py and python train.py. -m sweeps over
      values with commas, --version prints the version, and --hydra-help has Hydra's own options.

      Choose from a group as channel=rayleigh, or as +experiment=NAME and +study=NAME:

      $APP_CONFIG_GROUPS
      Change any setting as system.users=8:

      $CONFIG
  job:
    chdir: false
  run:
    dir: ${omod_path:${output_dir}}
  sweep:
    dir: ${omod_path:${output_dir}}
    subdir: ${omod_job:} # a number, which stays with the job's config
