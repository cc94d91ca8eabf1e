"""Each example runs from its command line, at a small size, and shows what the gallery says."""

import re
import runpy
from pathlib import Path

import jax
import pytest

pytestmark = pytest.mark.thorough


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    def output(command, pictures=1):
        name, *arguments = command.split()
        monkeypatch.chdir(tmp_path)
        monkeypatch.setattr("sys.argv", [name, *arguments])
        with jax.enable_x64(False):
            runpy.run_module(f"experiments.examples.{name}", run_name="__main__")
        assert len(list(tmp_path.rglob("*.png"))) == pictures
        return capsys.readouterr().out

    return output


def test_the_tutorial(run):
    assert "1 more than" in run("tutorial", pictures=2)


def test_the_released_tutorial():
    """It runs here, and not with the other released pages, to share the programs compiled above."""
    [page] = Path(__file__).parents[2].glob("tests/released/*/examples/tutorial.md")
    with jax.enable_x64(False):
        assert runpy.run_module("experiments.examples.tutorial")["run_page"](page).tolled.check()


@pytest.mark.slow
def test_transport_finds_the_blobs_that_a_squared_error_misses(run):
    transport, squared = map(float, re.findall(r"missed by (\S+)", run("fit_blobs --side 16")))
    assert transport < 0.5 and squared > 3


@pytest.mark.slow
def test_optimal_pairs_give_good_samples_in_two_steps(run):
    random, optimal = map(float, re.findall(r"data is (\S+)", run("flow_matching --steps 500")))
    assert optimal < random / 2


@pytest.mark.slow
def test_a_matching_reaches_the_targets_that_the_nearest_alone_misses(run):
    nearest, matched = map(int, re.findall(r"(\d+)%", run("moving_neighbours --points 60")))
    assert nearest < 70 and matched > 95


def test_a_cut_finds_the_person(run):
    _, share = re.findall(r"(\S+)% of the pixels", run("graph_cut --plot cut.png"))
    assert 30 < float(share) < 70


def test_a_wall_lengthens_the_way(run):
    straight, round_it = map(float, re.findall(r"is (\S+)", run("round_a_wall --side 16")))
    assert straight == pytest.approx(0.66, abs=0.02) and round_it > 1.2 * straight


def test_edges_are_a_little_longer_than_straight_lines(run):
    assert 1 < float(re.search(r"(\S+)%", run("mesh_transport --nodes 200"))[1]) < 10


def test_a_volume_joins_what_slices_cannot(run):
    _, slices, volume = map(float, re.findall(r"(\S+)%", run("unwrap_volume --side 12")))
    assert slices < 90 and volume > 99


@pytest.mark.slow
def test_the_overview(run):
    run("overview")


@pytest.mark.slow
def test_the_learnt_weight_denoises_best(run):
    noisy, first, learnt = map(
        float, re.findall(r"(\S+) dB", run("denoise --side 32 --plot a.png"))
    )
    assert learnt > max(noisy, first) + 1


@pytest.mark.slow
def test_the_gradient_values_a_wider_road(run):
    foretold, found = map(float, re.findall(r"says ([\d.]+)", run("congestion --plot a.png")))
    assert foretold == pytest.approx(found, rel=0.05) and found > 0


@pytest.mark.slow
def test_paths_are_learnt_both_ways(run):
    table = run("learn_paths --side 5 --steps 30", pictures=0)
    untrained, *trained = map(float, re.findall(r"(\S+)%", table))
    assert max(min(trained[:5]), min(trained[5:])) < untrained / 2


@pytest.mark.slow
def test_costs_are_learnt(run):
    untrained, trained = re.findall(r"(\S+)%", run("learn_costs --ways smoothing-with-start"))
    assert float(trained) < float(untrained) / 2


@pytest.mark.slow
def test_every_way_learns_and_a_start_saves_steps(run):
    table = run("learn_costs")
    untrained, *trained = map(float, re.findall(r"(\S+)%", table))
    assert len(trained) == 3 and max(trained) < untrained / 2
    cold, warm = map(float, re.findall(r"smoothing.* (\S+) \|$", table, re.MULTILINE))
    assert warm < 0.7 * cold


@pytest.mark.slow
def test_the_likelihood_finds_a_fields_parameters(run):
    output = run("gaussian_field --nodes 2000")
    stiffness, _, noise = map(float, re.findall(r"learnt (\S+),", output))
    assert stiffness == pytest.approx(1, rel=0.25) and noise == pytest.approx(0.3, rel=0.25)
    assert 92 < float(re.search(r"cover (\S+)%", output)[1]) < 98
