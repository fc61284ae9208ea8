import warnings

import pytest
import sionna.phy as phy
import torch
from helpers import ALL, draw, evaluate, make, relative, run, seeded, train

import omod_torch as omod
from omod_torch import sionna as bridge
from omod_torch.link import ldpc, three_gpp
from omod_torch.link.sionna import load_phy
from omod_torch.link.sionna import seeded as seeding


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
    from omod_torch.ops.compiled.operator import traced
    from omod_torch.ops.fused import operator
    from omod_torch.steps.symbols import NO_PRIORS, Gaussian, soft_decision

    constellation, r = Constellation(qam), 1.1 * draw(1, qam=qam).symbols + 0.4
    given = Gaussian(torch.view_as_real(r), 0.7), NO_PRIORS, 1.0
    step, leaves = traced(soft_decision, given, {"alphabet": constellation})
    found = step.restore(operator.FusedOperator.run_map(step.expression, leaves))[2]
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
        "plots.formats=[png]",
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


@pytest.mark.parametrize("model", ["cdl_a", "cdl_d", "umi"])
def test_3gpp_taps_are_those_of_sionnas_own_array(model):
    """The same clusters and phases go through Sionna's generator for the whole array."""
    channel, rate, antennas = bridge.ThreeGpp(model), 128 * 30e3, 12
    models = phy.channel.tr38901
    user, station = (
        models.AntennaArray(1, columns, "single", "V", pattern, 3.5e9)
        for columns, pattern in ((1, "omni"), (antennas, "38.901"))
    )
    whole = models.ChannelCoefficientsGenerator(3.5e9, user, station, model == "umi")
    with seeding(seeded()):
        asked = channel.asked(phy, 1, 5)
        asked["rays"].phases = 6 * torch.rand(*asked["rays"].aoa.shape, 4)
    ours = three_gpp.one_by_one(three_gpp._single_antennas(3.5e9)[1], asked)
    ours = channel._responses(ours, antennas, rate, torch.zeros(1))[0]
    gains, delays = whole(**asked)[:2]
    pulses = torch.sinc(torch.arange(24) - 4 - delays.flatten(0, 2)[..., None] * rate)
    taps = gains.flatten(0, 2)[..., 0, 0].mT @ pulses.to(gains)
    taps = taps * (16 / taps.abs().square().sum(2).mean(1)).sqrt()[:, None, None]
    assert relative(ours, taps.transpose(0, 1)) < 1e-3


def test_a_delay_spread_beyond_the_window_is_named():
    with pytest.warns(omod.ShortWindowWarning, match="set channel.taps=") as said:
        draw(1, size=(4, 4, 1024), channel=bridge.ThreeGpp("cdl_c"))
    taps = int(str(said[0].message).rpartition("=")[2].rstrip("."))
    with warnings.catch_warnings():
        warnings.simplefilter("error", omod.ShortWindowWarning)
        draw(1, size=(4, 4, 1024), channel=bridge.ThreeGpp("cdl_c", taps=taps))


@pytest.mark.parametrize("rate", [1 / 5, 0.25, 0.33, 1 / 3, 0.67, 0.95])
def test_every_length_has_a_code_within_the_standards_limits(rate):
    for bits in (1, 3, 4):
        for n in (*range(60, 30000, 37 * 12), 25344 + bits, 19120 + bits, 11476, 11480):
            lengths = ldpc._lengths(n := n - n % bits, bits, rate)
            assert sum(lengths) == n
            for length in lengths:
                k = ldpc._message_bits(length, rate)
                assert abs(k - rate * length) < 1 and 1 / 5 <= k / length <= 0.95
                phy.fec.ldpc.LDPC5GEncoder._sel_basegraph(None, k, k / length)


@pytest.fixture
def unusual_settings():
    torch.set_default_dtype(torch.float64)
    with torch.autocast("cpu", dtype=torch.bfloat16), torch.device("meta"):
        yield
    torch.set_default_dtype(torch.float32)


def test_sionna_works_under_any_of_torchs_settings(request):
    def results():
        channels = map(bridge.ThreeGpp, ("cdl_a", "umi"))
        code = bridge.Ldpc(256, 4, 1 / 5)
        message = torch.randint(2, (3, code.k), generator=seeded(), device="cpu")
        assert code.k == 52 and torch.equal(code.decode(8 * code.encode(message) - 4), message)
        return [channel(1, 8, 2, 64, seeded()) for channel in channels]

    expected = results()
    request.getfixturevalue("unusual_settings")
    assert all(relative(a, b) < 1e-5 for a, b in zip(results(), expected, strict=True))


def test_sionna_is_imported_beside_a_gpu_whose_driver_is_too_old(monkeypatch):
    def refuse(*_):
        raise RuntimeError("The NVIDIA driver on your system is too old")

    monkeypatch.setattr(torch.cuda, "device_count", lambda: 1)
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    monkeypatch.setattr(torch.cuda, "get_rng_state", refuse)
    assert load_phy.__wrapped__() is phy
