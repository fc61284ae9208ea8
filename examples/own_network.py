"""An unfolded network of your own: learned projected gradient with a small neural denoiser.

python train.py model=custom model._target_=examples.own_network.OwnNetwork \
    'snr_range=[0,10]' trainer.max_steps=600 output_dir=outputs/own_network
"""

from typing import Any

import torch
from torch import Tensor, nn

from omod_torch.unfolding import Network, Prepared, Weights


class OwnNetwork(Network[Tensor]):
    replay = True  # a layer depends only on its arguments and the model's tensors

    def __init__(self, qam: int | str, layers: int = 10, **options: Any) -> None:
        super().__init__(qam, layers=layers, **options)
        self.per_layer("step", 0.4, "positive")
        self.per_layer("trust", 0.1)
        self.denoiser = nn.Sequential(nn.Linear(1, 8), nn.Softsign(), nn.Linear(8, 1))

    def layer(self, problem: Prepared, s: Tensor, weights: Weights) -> Tensor:
        score = problem.score(s, floor=1e-3)  # without a floor, long steps diverge at high SNR
        x = problem.project(s + weights.step * problem.step_size * score)
        parts = torch.view_as_real(x)
        pull = self.denoiser(parts.reshape(-1, 1)).view_as(parts)
        return torch.view_as_complex(parts + weights.trust * pull)
