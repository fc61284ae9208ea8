"""The ablations of a network: each alone, in pairs, stored, and on the fast path."""

import itertools

import pytest
import torch
from helpers import draw, errors, relative, run

import omod_torch as omod
from examples.own_network import OwnNetwork
from omod_torch.runtime.replay import Replay

pytestmark = pytest.mark.usefixtures("quiet")
ABLATIONS = [
    {"fixed": {"beta": 0, "alpha": [0.0, 0.5, 0.2]}},
    {"tied": True},
    {"activation": "box"},
    {"m_steps": 2},
    {"as_printed": True},
]
SYSTEM = omod.System(32, 2, 32, 16)


@pytest.mark.parametrize(
    "options", ABLATIONS + [a | b for a, b in itertools.combinations(ABLATIONS, 2)], ids=str
)
def test_an_ablation_is_replayed_stored_and_changes_the_answer(options, tmp_path):
    frames, model = draw(), omod.DIEM(16, layers=3, **options).eval().requires_grad_(False)
    found = run(model, frames).estimate
    assert [entry.tape is not None for entry in Replay.of(model).entries.values()] == [True]
    assert relative(found, run(omod.DIEM(16, layers=3).eval(), frames).estimate) > 1e-3
    omod.save(model, tmp_path / "x.safetensors")
    again = omod.load(tmp_path / "x.safetensors", backend="portable")
    assert again.ablations() == options and relative(run(again, frames).estimate, found) < 1e-3


@pytest.mark.parametrize(
    ("kind", "name"), [(omod.DIEM, "beta"), (omod.DeepAMP, "damping"), (OwnNetwork, "step")]
)
def test_training_keeps_a_fixed_scalar_and_ties_the_others(kind, name, tmp_path):
    model = kind(16, layers=3, fixed={name: 0.25}, tied=True)
    before = {key: row.detach().clone() for key, row in model.table().items()}
    options = {"max_steps": 3, "validation_frames": 2, "progress": False, "pictures": False}
    omod.save(omod.train(model, SYSTEM, **options), tmp_path / "x.safetensors")
    cls = {"cls": kind} if kind is OwnNetwork else {}
    table = omod.load(tmp_path / "x.safetensors", **cls).table()
    assert table[name].tolist() == [0.25] * 3
    assert all(len(set(row.tolist())) == 1 for row in table.values())
    assert len(table) == 1 or any((table[key] != row).any() for key, row in before.items())


def test_the_printed_network_starts_well_on_any_link_and_keeps_given_weights():
    system = omod.System(48, 2, 32, 16, channel=omod.Rayleigh(4))
    frames = system.sample(8, 15.0, torch.Generator().manual_seed(0))
    model, touched = (omod.DIEM(16, layers=10, as_printed=True).eval() for _ in range(2))
    unsuited = errors(run(model, frames), frames)
    model.suit(system)
    assert errors(run(model, frames), frames) < min(20, unsuited / 10)
    touched.log_eta.data[0] = -3.0
    touched.suit(system)
    assert touched.log_eta[0] == -3.0


def test_a_table_in_the_papers_units_runs_as_the_printed_network():
    system, model = omod.System(128, 2, 32, 16, channel=omod.Rayleigh(16)), omod.DIEM(16, layers=4)
    frames = system.sample(2, 5.0, torch.Generator().manual_seed(1))
    table = model.in_paper_units(system)
    del table["floor"]
    printed = omod.DIEM(16, layers=4, as_printed=True, fixed=table)
    assert relative(run(printed, frames).estimate, run(model, frames).estimate) < 0.05
    torch.testing.assert_close(printed.in_paper_units(system), table)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fixed": {"bta": 0}}, "Did you mean 'beta'"),
        ({"fixed": {"gamma": 1}, "activation": "box"}, "Unknown scalar"),
        ({"fixed": {"floor": 0}, "as_printed": True}, "Unknown scalar"),
        ({"fixed": {"eta": -1}}, "from 0 to inf"),
        ({"fixed": {"eta": [1, 2]}}, "one value or 20"),
        ({"fixed": ["beta"]}, "map names to values"),
        ({"tied": "yes"}, "True or False"),
        ({"activation": "relu"}, "sigmoid, box"),
        ({"m_steps": 0}, "at least 1"),
        ({"as_printed": True, "adc_bits": 2}, "adc_bits=1"),
    ],
)
def test_a_wrong_ablation_is_refused(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        omod.DIEM(16, **options)
