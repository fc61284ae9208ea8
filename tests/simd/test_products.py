"""The kernels for complex products and for convolutions give what torch gives."""

import torch
from helpers import relative, seeded
from hypothesis import given
from hypothesis import strategies as st

import omod_torch as omod
from omod_torch.ops import matmul

SIZES = st.integers(1, 40)


@given(SIZES, SIZES, SIZES, st.sampled_from([(), (2, 3)]), st.sampled_from([(), (2, 3), (1,)]))
def test_complex_products_of_any_layout(height, inner, width, left, right):
    a, b = (
        torch.randn(*shape, dtype=torch.complex64, generator=seeded())
        for shape in ((*left, inner, height), (*right, inner, 2 * width))
    )
    for x, y in ((a.mH, b[..., :width]), (a.mT.contiguous(), b[..., ::2].conj())):
        assert relative(matmul.times(x, y), x @ y) < 1e-5


@given(st.sampled_from([1, 5, 16, 20]), st.integers(17, 30), st.sampled_from([1, 3, 11]))
def test_the_convolutions_of_a_channel_prior(channels, height, width):
    net, x = omod.ChannelPrior(channels).net, torch.randn(2, height, width, 4, generator=seeded())
    expected = matmul.run(net, x)  # with gradients, it is torch's
    with torch.no_grad():
        assert expected.requires_grad and relative(matmul.run(net, x), expected) < 1e-5
