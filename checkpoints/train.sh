#!/usr/bin/env bash
# Train shipped models, and put each beside this script with its config.
#
#     checkpoints/train.sh [NAME ...]
#
# Without names it trains them all. Runs go to $RUNS, and resume from there.
set -euo pipefail
cd "$(dirname "$0")/.."
python=${PYTHON:-.venv/bin/python} runs=${RUNS:-outputs/shipped}

# An offset cannot be told from the DC tone, so that is left unused.
mixed="model=deep_amp channel=mixed impairments=mixed"
mixed="$mixed system.dc_tone=false system.subcarriers=128"
long="$mixed trainer.max_steps=3000 trainer.learning_rate=0.03 trainer.validate_every=1000"
tuned="$mixed trainer.max_steps=300 trainer.learning_rate=0.004 trainer.validate_every=300"
shallow="model.hold_snr_db=17 trainer.subcarriers=128 trainer.validate_every=400"

recipe() {
    case $1 in
    deep_amp_16qam_128x10) echo "+experiment=16qam_128x10 $long" ;;
    deep_amp_64qam_128x6) echo "+experiment=64qam_128x6 $long model.layers=6" ;;
    deep_amp_16qam_256x20) echo "+experiment=16qam_256x20 $tuned init_from=deep_amp_16qam_128x10" ;;
    deep_amp_64qam_256x12)
        echo "+experiment=64qam_256x12 $tuned model.layers=6 init_from=deep_amp_64qam_128x6" ;;
    deep_amp_1box_128x8)
        echo "name=1box_128x8 system.users=8 snr_range=[-7,17] $tuned channel.gain=1.0" \
            "init_from=deep_amp_16qam_128x10" ;;
    diem_16qam_128x10_5layers) echo "+experiment=16qam_128x10 model.layers=5 $shallow" ;;
    diem_16qam_128x10_10layers) echo "+experiment=16qam_128x10 model.layers=10 $shallow" ;;
    diem_*) echo "+experiment=${1#diem_}" ;;
    deep_ep_16qam_32x4)
        echo "+experiment=16qam_32x4 model=deep_ep trainer.max_steps=1800 trainer.batch_size=12" \
            "trainer.learning_rate=0.02 trainer.gradient_clip=0.1 trainer.validate_every=600" \
            "trainer.validation_frames=256 trainer.check_frames=0" ;;
    channel_prior) echo "+experiment=channel_prior" ;;
    esac
}

if [ $# = 0 ]; then
    set -- deep_amp_{4,16,64}qam {deep_amp,diem}_{16qam_128x10,64qam_128x6,16qam_256x20,64qam_256x12,1box_128x8} \
        diem_16qam_128x10_{5layers,10layers,bundle} deep_ep_16qam_32x4 channel_prior
fi
set -f
for name; do
    if [ "$name" = diem_16qam_128x10_bundle ]; then
        $python train.py -m +experiment=16qam_128x10 'snr_range=[-12,2],[0,17]' \
            output_dir="$runs/$name" progress=false
        $python gather.py "$runs/$name" --bundle "checkpoints/$name.safetensors" --overwrite max_frames=20
        continue
    elif [[ $name =~ ^deep_amp_([0-9]+)qam$ ]]; then
        $python checkpoints/any_link.py "${BASH_REMATCH[1]}" "$runs/$name"
    else
        $python train.py $(recipe "$name") output_dir="$runs/$name" progress=false
    fi
    cp "$runs/$name/model.safetensors" "checkpoints/$name.safetensors"
    cp "$runs/$name/config.yaml" "checkpoints/$name.yaml"
    if [[ $name == deep_amp_*x* ]]; then # stored with its experiment's tones, not its recipe's
        $python - "checkpoints/$name.safetensors" <<'END'
import sys, omod_torch as omod
tones = omod.centre_tones(100, 128) if "1box" in sys.argv[1] else None
omod.save(omod.load(sys.argv[1], data_tones=tones), sys.argv[1], overwrite=True)
END
    fi
done
