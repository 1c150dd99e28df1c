"""A short pass over every dependency, which CI also runs on the oldest and newest versions."""

from dataclasses import replace

import h5py
import jax
import pytest
from helpers import TOY_BEST_S, summary
from towns import build, scenario

import diffsignal as ds

# Other versions of the dependencies have deprecations of their own.
pytestmark = pytest.mark.filterwarnings("default")


def test_the_toy_network_from_an_omx_file_to_its_report(cli, tmp_path):
    with h5py.File("trips.omx", "w") as file:
        file["data/cars"], file["lookup/taz"] = [[0, 800.0], [0, 0]], [1, 4]
    keys = "solver.starts=8", "network.demand=trips.omx", "bound.gap=0.01"
    assert cli("train", "--config", "toy.yaml", *keys, "--out", "run")[0] == 0
    assert summary(tmp_path / "run")["total_travel_time_h"] == pytest.approx(
        TOY_BEST_S / 3600, rel=1e-4
    )
    assert cli("report", "run")[0] == 0


@pytest.mark.slow
def test_a_sumo_scenario(cli, tmp_path):
    flows = (
        '<flow id="a" number="600" from="GA" to="EF"/><flow id="b" number="99" from="NC" to="CS"/>'
    )
    case = (
        "--config",
        "siouxfalls.yaml",
        f"network.path={scenario(tmp_path, build(tmp_path), flows)}",
    )
    assert cli("train", *case, "solver.starts=8", "--out", "run")[0] == 0
    code, out, _ = cli("simulate", *case, "--plan", "run", "--seeds", 1)
    assert code == 0 and "lower than today" in out


@pytest.mark.slow
def test_a_gradient_through_time():
    """1,800 veh/h for half an hour, at a capacity c of 1,200: the delay is q (q - c) T^2 / 2c."""
    network = ds.build_network(
        from_node=[1, 2],
        to_node=[2, 3],
        free_time_s=60,
        capacity=[3600, 1200],
        demand=[(1, 3, 1800)],
    )
    problem = ds.Problem(network, dynamics=ds.Dynamics(profile=[1, 1]))
    model = ds.differentiable(
        ds.evaluate(problem, replace(problem.plan(), flows=problem.usual_flows))
    )
    gradient = jax.jit(jax.grad(lambda capacity: model.cost(model.parameters, capacity=capacity)))
    assert float(gradient(network.links.capacity)[1]) / 3600 == pytest.approx(-0.28125, rel=0.01)
