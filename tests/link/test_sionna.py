import pytest
import torch
from helpers import ALL, draw, evaluate, make, relative, run, train

from omod_torch import sionna as bridge

phy = pytest.importorskip("sionna.phy", reason="Sionna is an optional extra")


@pytest.mark.parametrize("qam", [4, 16, 64, 256])
def test_adapters_match_sionnas_mapper_and_modulator(qam):
    frames = draw(2, torch.inf, (4, 2, 32), qam)
    stream = bridge.bits_to_sionna(frames.bits)
    symbols = phy.mapping.Mapper("qam", frames.bits.shape[-1])(stream)
    assert relative(bridge.symbols_to_sionna(frames.symbols, qam), symbols) < 1e-6
    assert relative(bridge.symbols_from_sionna(symbols, qam), frames.symbols) < 1e-6
    assert torch.equal(bridge.bits_from_sionna(stream, qam), frames.bits.float())
    h = bridge.channel_to_sionna(frames.h, qam)
    assert (
        relative(
            phy.ofdm.OFDMModulator()((h * symbols[:, None]).sum(2, keepdim=True)), frames.received
        )
        < 1e-5
    )
    assert relative(bridge.channel_from_sionna(h, qam), frames.h) < 1e-6


@pytest.mark.parametrize("qam", [4, 16, 64, 256])
def test_llrs_match_sionnas_demapper(qam):
    from omod_torch import Constellation
    from omod_torch.ops.fused import elementwise
    from omod_torch.unfolding.symbols import NO_PRIORS, Gaussian, soft_decision

    constellation, r = Constellation(qam), 1.1 * draw(1, qam=qam).symbols + 0.4
    found = elementwise.run(
        soft_decision,
        (Gaussian(torch.view_as_real(r), 0.7), NO_PRIORS, 1.0),
        {"alphabet": constellation},
    )[2]
    demapper = phy.mapping.Demapper("app", "qam", constellation.bits_per_symbol)
    expected = demapper(bridge.symbols_to_sionna(r, qam), torch.tensor(1.4 / constellation.energy))
    assert torch.allclose(bridge.bits_to_sionna(found), expected, rtol=1e-4, atol=1e-3)


@pytest.mark.usefixtures("quiet")
@pytest.mark.parametrize("model", ["cdl_c", "cdl_d", "umi"])
def test_3gpp_channels_are_seeded_and_give_no_nan(model):
    options = {"size": (32, 4, 64), "channel": bridge.ThreeGpp(model)}
    state, own = torch.get_rng_state(), phy.config.torch_rng("cpu").get_state()
    frames = draw(2, 15.0, **options)
    assert torch.equal(frames.h, draw(2, **options).h) and not torch.equal(frames.h[0], frames.h[1])
    assert torch.equal(state, torch.get_rng_state()) and torch.equal(
        own, phy.config.torch_rng("cpu").get_state()
    )
    assert torch.allclose(frames.h.abs().square().mean((1, 3)), torch.tensor(16.0), rtol=1e-3)
    for name in ALL:
        assert run(make(name), frames).estimate.isfinite().all(), name


@pytest.mark.usefixtures("quiet")
def test_coded_block_error_rate(tmp_path):
    rows = evaluate(
        tmp_path,
        "+study=coded",
        "snr_db=[-14,8]",
        "max_frames=6",
        "system.data_tones=28",
        "symbols_per_channel=2",
    )
    for name in ("bussgang", "diem", "deep_amp", "ep"):
        assert (
            rows[name, -14]["bler"] > 0.8
            and rows[name, 8]["bler"] < 0.1
            and rows[name, 8]["blocks"] == 24
        )
    assert (tmp_path / "bler.png").exists()
    with pytest.raises(ValueError, match="zf gives no LLRs"):
        evaluate(tmp_path / "zf", "code=ldpc", "detectors=[zf]")


def test_training_on_a_coded_3gpp_link(tmp_path):
    assert train(
        tmp_path, "channel=umi", "code=ldpc", "trainer.max_steps=2", "trainer.validation_frames=1"
    ).exists()


def test_the_example_link():
    from examples import sionna_link

    assert sionna_link.run(3.0)[0] == 0 and sionna_link.run(-15.0)[0] > 100
