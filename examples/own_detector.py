"""A detector of your own: zero forcing, followed by a small network.

python train.py model=custom model._target_=examples.own_detector.SoftZeroForcing \
    trainer.max_steps=50 output_dir=outputs/own
python evaluate.py 'detectors=[zf,mine]' checkpoint=outputs/own/model.safetensors \
    +detector.mine._target_=examples.own_detector.SoftZeroForcing max_frames=20
"""

import torch
from torch import Tensor, nn

import omod_torch as omod


class SoftZeroForcing(nn.Module):
    def __init__(self, qam: int, hidden: int = 8) -> None:
        super().__init__()
        self.qam, self.zero_forcing = qam, omod.detector("zf", qam)
        self.refine = nn.Sequential(nn.Linear(1, hidden), nn.Tanh(), nn.Linear(hidden, 1))

    def forward(self, q: Tensor, h: Tensor, noise_var: Tensor | float) -> omod.Detection:
        estimate = self.zero_forcing(q, h, noise_var).estimate
        power = estimate.abs().square().mean((-2, -1), keepdim=True)
        parts = torch.view_as_real(estimate * (omod.Constellation(self.qam).energy / power).sqrt())
        parts = parts + self.refine(parts[..., None])[..., 0]
        return omod.Detection.from_estimate(torch.view_as_complex(parts), self.qam)
