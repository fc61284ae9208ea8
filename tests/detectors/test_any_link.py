"""What must hold on any link, on links drawn at random. `benchmarks/any_link.py` draws more."""

import dataclasses
import random

import pytest
import torch
from helpers import run, seeded

import omod_torch as omod
from benchmarks import any_link

SEED, EFFORT = 0, 0.2


def holds(check, index):
    link, faults = any_link.examine(check, SEED, index, EFFORT)
    assert not faults, f"{link}: {'; '.join(faults)}"


@pytest.mark.parametrize("index", range(12))
def test_ep_is_honest_and_no_worse_than_simpler_detectors(index):
    holds("detector", index)


@pytest.mark.parametrize("index", range(16))
def test_ep_is_honest_and_close_to_exact_map(index):
    holds("exact", index)


@pytest.mark.parametrize("index", range(8))
def test_the_receiver_is_honest_and_no_worse_than_its_pilots_alone(index):
    holds("receiver", index)


def exact(link, count):
    frames = link.system.sample(count, link.snr_db, seeded())
    detector = omod.detector("exact_map", **link.options())
    return frames, run(detector, frames, adc_step=frames.adc_step)


def test_the_exact_posterior_is_found_to_have_no_fault():
    for index in range(20):
        link = any_link.small_link(random.Random(index))
        assert not any_link.judge(link, *exact(link, 100), {}, 1.0), link


def test_each_kind_of_fault_is_found():
    link = any_link.Link(omod.System(8, 2, 1, 4, channel=omod.Rayleigh(1)), 0.0)
    frames, best = exact(link, 1000)
    for change, fault in (
        ({"bits": best.bits * (torch.arange(2) > 0)}, "and exact_map has"),
        ({"llr": best.llr * 10}, "LLRs predict"),
        ({"llr": best.llr / 10}, "LLRs predict"),
        ({"llr": best.llr * torch.nan}, "NaN"),
        ({"suspect": torch.arange(1000) < 50}, "false alarms"),
    ):
        spoiled = dataclasses.replace(best, **change)
        assert fault in any_link.judge(link, frames, spoiled, {"exact_map": best}, 1.25)[0]


def test_the_command_prints_each_link_and_a_count(capsys):
    status = any_link.main(["exact", "--seed", "1", "--links", "2", "--effort", "0.02"])
    *links, count = capsys.readouterr().out.splitlines()
    failed = sum(not line.endswith("holds") for line in links)
    assert len(links) == 2 and count == f"{failed} of 2 links have a fault"
    assert status == (failed > 0)
