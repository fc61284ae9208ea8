"""A program written against release 0.2: an EP layer from the modules that the kit exported.

It stands for users' code, so it is never edited.
"""

from typing import NamedTuple

from omod_torch.unfolding import Gaussian, Network, Readout, faults, messages, symbols


class State(NamedTuple):
    s: object
    prior: object
    belief: object
    known: object
    shown: object


def denoise(xp, linear, mean, before, heard, priors, *, alphabet):
    shown = messages.unbias(xp, linear, mean)
    found = symbols.posterior(xp, shown, priors, alphabet=alphabet)
    return messages.denoised(xp, shown, found, before, heard)


class HandMadeEP(Network):
    def __init__(self, qam, layers=4, **options):
        super().__init__(qam, layers=layers, **options)
        self.per_layer("damping", 0.2, "fraction")
        self.per_layer("least", 0.01, "fraction")

    def start(self, problem):
        zero = problem.op.zeros()
        prior = Gaussian(zero, zero + problem.alphabet.energy / 2)
        belief = messages.first_belief(problem.power, problem.survey.curvature)
        return State(zero, prior, belief, problem.survey.faults, None)

    def layer(self, problem, state, weights):
        op, metric, power, known = problem.op, problem.metric, problem.power, state.known
        seen = messages.observe(op, state.belief, known, power)
        if weights.index:
            error, groups = state.belief.variance, faults.by_antenna(op)
            known = faults.learn(op, seen.evidence, error, known, problem.survey, groups)

        factor = messages.factor(op, seen.precision, metric, power)
        linear = messages.lmmse(op, seen, metric, factor, state.prior)
        heard, count = messages.heard(metric)
        given = state.prior.mean, state.s, heard, problem.frames.priors
        found = op.map(denoise, linear, *given, alphabet=problem.alphabet)

        how = messages.Feedback(0.3, weights.least, weights.damping)
        prior = op.map(messages.next_prior, found, state.prior, count, how)
        belief = messages.believe(op, seen, metric, messages.lmmse(op, seen, metric, factor, prior))
        return State(found.mean, prior, belief, known, Gaussian(found.seen, found.noise))

    def readout(self, problem, state):
        return Readout(state.s, state.shown, faults=state.known)
