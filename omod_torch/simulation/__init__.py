"""A scenario, from the draw of its frames to their error counts."""

from omod_torch.simulation.scenario import Code, Csi, Scenario, Trial
from omod_torch.simulation.tally import RATES, Tally
