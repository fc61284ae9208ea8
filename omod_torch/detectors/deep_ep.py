"""Expectation propagation with a graph network, after GEPNet (Kosasih et al., 2022)."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import silu

from omod_torch.detectors.ep import AVERAGED, EP, FULL, close_users
from omod_torch.guards import flag, integer, require_memory
from omod_torch.runtime import Detection, Problem
from omod_torch.steps import lists
from omod_torch.steps.ep import log_concave_start
from omod_torch.steps.sites import PATIENCE
from omod_torch.steps.symbols import Gaussian
from omod_torch.unfolding import Damping, Messages, Network, Prepared, Readout, Weights

_DAMPINGS = ("likelihood", "prior", "locality")
_ODD, _EVEN = 3, 5  # the numbers of `Corrector.features`
_PACE = 4.0  # a logit has further to go than a weight, and both have one learning rate
_HORIZON = 3  # layers through which a gradient flows; through more, an unsettled frame's explodes


class State(NamedTuple):
    s: Tensor
    messages: Messages
    seen: Gaussian[Tensor]
    """The corrected cavity."""
    memory: Tensor
    """The graph network's, `[B, W, 2 N, width]`."""
    drag: Tensor
    """What it adds to the logit of each symbol's damping, `[B, N, W, 1]`."""
    first: Messages | None = None
    """After the first layer, for the list search."""


class DeepEP(Network[State]):
    """The iterations of `ep`, with learned damping and a learned correction of each posterior.

    Like every `Detector`, it takes `q [..., M, W]`, `h [..., M, N, W]` and `noise_var`.

    EP takes a symbol's cavity N(r, v) for Gaussian. That fails where a few correlated users make up
    its interference. So each layer lets `Corrector` look at the other users' beliefs on the same
    tone, and denoises N(r + a √v, v exp(b)) instead. No weight depends on M, N or W.

    | scalar | sets |
    | --- | --- |
    | `likelihood`, `prior`, `locality` | that `Damping`: its logit is `ep`'s plus 4 times this |
    | `spread`, `precision` | see `Messages.iterate` |

    Untrained, it is as good as `ep` with as many iterations. Where the loss has every layer's
    output in a trace, as the default one has, gradients flow through three layers at most.

    Args:
        width: the features of each node of the graph.
        search: outside training, end as `ep` does, with its list search and its second run. They
            depend on the frame, so an exported graph needs False.
        hold_snr_db, fixed, tied: as for any `Network`.

    Examples:
        >>> DeepEP(qam=16, layers=8).layers
        8
    """

    name = "deep_ep"
    default_loss = "cross_entropy"
    habits = EP.habits  # its frames are suspect where those of `ep` are
    replay = False  # the graph network is fastest on all frames at once

    def __init__(
        self,
        qam: int | str | None = None,
        *,
        layers: int = 20,
        width: int = 24,
        search: bool = True,
        **common: Any,
    ) -> None:
        super().__init__(qam, layers=layers, **common)
        self.width, self.search = integer("width", width), flag("search", search)
        require_memory(4 * width * (12 * width + self.layers), "DeepEP's weights", "Lower width.")
        for name in _DAMPINGS:
            self.per_layer(name, 0.0)
        for name in ("spread", "precision"):
            self.per_layer(name, 1.0, "positive")
        self.bias = nn.Parameter(torch.zeros(self.width, self.layers, dtype=torch.float32))
        self.corrector = Corrector(self.width).float()

    def start(self, problem: Prepared) -> State:
        if self.search and torch.compiler.is_exporting():
            raise ValueError("A graph cannot hold DeepEP's search: load it with search=False")
        zero, op = problem.origin, problem.op
        memory = problem.sigma.new_zeros(zero.shape[0], op.subcarriers, 2 * op.users, self.width)
        return State(zero, Messages.of(problem), Gaussian(zero, zero), memory, memory.new_zeros(()))

    def layer(self, problem: Prepared, state: State, weights: Weights) -> State:
        messages, memory, drag, k = state.messages, state.memory, state.drag, weights.index
        if self.training and problem.frames.trace and k % _HORIZON == 0:
            messages, memory, drag = messages.detach(), memory.detach(), drag.detach()
        if k == 0 and messages.narrow:  # as `ep` begins there
            messages = messages._replace(state=log_concave_start(messages.factors, messages.state))
        else:
            damping = self.damping(weights, drag, messages.narrow)
            messages = messages.iterate(damping, weights.spread, weights.precision)
        seen, memory, drag = self.corrector(messages, memory, self.bias[:, k], problem)
        first, messages = state.first or messages, messages.corrected(seen)
        return State(messages.posterior.mean, messages, seen, memory, drag, first)

    def damping(self, weights: Weights, drag: Tensor, narrow: bool) -> Damping:
        variant = FULL if narrow else AVERAGED
        usual = variant.early if weights.index < PATIENCE else variant.late
        logits = {x: _logit(getattr(usual, x)) + _PACE * getattr(weights, x) for x in _DAMPINGS}
        logits["prior"] = logits["prior"] + drag
        return usual._replace(**{name: x.sigmoid() for name, x in logits.items()})

    def readout(self, problem: Prepared, state: State) -> Readout:
        return Readout(state.s, state.seen, faults=state.messages.state.faults)

    def refine(self, problem: Prepared, state: State, result: Detection) -> Detection:
        if not self.search or self.training:
            return result
        assert state.first is not None
        last = state.messages.state._replace(cavity=state.seen)
        if state.messages.narrow:
            op = state.messages.factors.op
            lists.decide_whole(problem.frames, op, state.first.state, last, result)
            return result
        ep, spread = EP(self.qam, max_iterations=self.layers), last.linear.delay_spread
        return ep.refined(problem.frames, spread, close_users(problem), last.summary(), result)

    def prepare(self, problem: Problem) -> Prepared:
        floor = self.noise_floor() * problem.spread
        return Prepared(problem._replace(sigma=problem.sigma.clamp_min(floor)))


def _logit(share: float) -> float:
    """Of a `share` that is kept 2% from 0 and 1, where no gradient would be left."""
    share = min(max(share, 0.02), 0.98)
    return math.log(share / (1 - share))


class Corrector(nn.Module):
    """One round of messages between the 2 N real unknowns of each tone. All layers share it.

    The edges are the correlations ρ of the linear model's errors. To negate an unknown negates its
    r and its row of ρ, and must negate its shift a. So features are either odd, and travel along ρ,
    or even, and travel along ρ².
    """

    def __init__(self, width: int) -> None:
        super().__init__()
        self.odd, self.even = nn.Linear(_ODD, width, bias=False), nn.Linear(_EVEN + width, width)
        self.mix, self.out = nn.Linear(5 * width, width), nn.Linear(width, 2 + 2 * width)
        nn.init.zeros_(self.out.weight)
        nn.init.zeros_(self.out.bias)

    def forward(
        self, messages: Messages, memory: Tensor, bias: Tensor, problem: Prepared
    ) -> tuple[Gaussian[Tensor], Tensor, Tensor]:
        """The corrected cavity, the new `memory`, and `State.drag`."""
        odd, even = self.features(messages, problem.alphabet.bound)
        rho, own = messages.correlations(), self.out.weight.dtype
        node = silu(self.even(torch.cat((even, memory), -1).to(own)) + bias)
        sent, rho = self.odd(odd.to(own)) * node, rho.to(own)
        heard, overall = rho @ sent, node.mean((1, 2), keepdim=True).expand_as(node)
        around = node, rho.square() @ node, (heard * sent).tanh(), heard.abs(), overall
        memory = silu(self.mix(torch.cat(around, -1)))
        out = self.out(memory)
        shift = (out[..., 2:] * torch.cat((heard, sent), -1)).sum(-1) / out.shape[-1] ** 0.5
        (r, v), by_node = messages.cavity, (shift, out[..., 0], out[..., 1])
        a, b, drag = (x.unflatten(2, (-1, 2)).transpose(1, 2).to(v) for x in by_node)
        mean = torch.view_as_real(r) + a.clamp(-5, 5) * v.sqrt()
        seen = Gaussian(torch.view_as_complex(mean.contiguous()), v * b.clamp(-3, 3).exp())
        return seen, memory.to(v), drag.mean(-1, keepdim=True)

    def features(self, messages: Messages, bound: float) -> tuple[Tensor, Tensor]:
        """The odd and the even ones, `[B, W, 2 N, ...]`, each held to a few units."""
        (r, v), (mean, variance), site = messages.cavity, messages.posterior, messages.site
        r, mean, before = map(torch.view_as_real, (r, mean, site.mean))
        pull, place = ((mean - r) / v.sqrt()).clamp(-5, 5), (r / bound).clamp(-2, 2)
        odd = pull, place, ((before - r) / v.sqrt()).clamp(-10, 10) / 3
        logs = (x.clamp(1e-4, 1e4).log() / 4 for x in (v, site.variance / v))
        even = (variance / v).clamp_max(5), pull.abs(), place.abs(), *logs

        def by_node(features: tuple[Tensor, ...]) -> Tensor:
            used = torch.stack(features, -1) * messages.factors.active[..., None]
            return used.transpose(1, 2).flatten(2, 3)

        return by_node(odd), by_node(even)
