"""Link costs, delays and objectives of a user's own, or chosen by name."""

from dataclasses import replace
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import TOY_BEST_S, problem_with, rows, small, summary, toy

import diffsignal as ds

FEW = ds.Solver(starts=8)
weight = 0.0


def reads_a_global(traffic):
    return traffic.total_travel_time + weight * traffic.flow[0]


class Charged(eqx.Module):
    weight: jax.Array

    def __call__(self, traffic):
        return traffic.total_travel_time + self.weight * traffic.flow[0]


@pytest.mark.slow
def test_an_objective_that_reads_a_changed_variable_gets_the_new_answer(monkeypatch):
    problem = replace(toy(), objective=reads_a_global)
    assert ds.solve(problem, FEW).total_travel_time_h == pytest.approx(TOY_BEST_S / 3600, abs=1e-3)
    monkeypatch.setitem(globals(), "weight", 100.0)
    # All 800 veh/h on the detour at a split of 0.2, by the formulas of docs/model.md in plain
    # NumPy.
    assert ds.solve(problem, FEW).total_travel_time_h == pytest.approx(23.925, abs=1e-3)


def test_an_array_changed_in_place_is_seen_by_a_delay_and_a_link_cost():
    extra = np.zeros(4)
    problem = replace(
        toy(),
        delay=lambda *group: ds.hcm_delay(*group) + extra[:2],
        link_cost=lambda *link: ds.running_time(*link) + extra,
    )
    plan = ds.solve(toy(), FEW).plan
    before = ds.evaluate(problem, plan).objective_h
    extra[0] = 9
    # All take the first link, and pay the 9 s both in its running time and in its delay.
    assert ds.evaluate(problem, plan).objective_h - before == pytest.approx(800 * (9 + 9) / 3600)


@pytest.mark.slow
def test_an_array_that_an_earlier_objective_read_may_be_edited():
    def solved(weights, **options):
        problem = replace(toy(), objective=lambda t: (t.flow * t.time_s * weights).sum())
        return ds.solve(problem, FEW.replace(**options))

    first = solved(edited := np.ones(4))
    edited[0] *= 5
    # The same function as at first, but in a program that has to be compiled again.
    assert solved(np.ones(4), history=True).objective_h == pytest.approx(first.objective_h)


@pytest.mark.slow
def test_new_values_in_a_module_compile_nothing(compilations):
    def solved(weight, k, alpha):
        costs = {"delay": ds.HcmDelay(k=k), "link_cost": ds.ConicalCost(alpha)}
        return ds.solve(replace(toy(), objective=Charged(np.array(weight)), **costs), FEW)

    free = solved(0.0, 0.5, 1)
    compilations.clear()
    charged = solved(100.0, 1, 0.15)
    # Most of the 800 veh/h take the direct route, until the new weight empties it.
    assert compilations == [] and free.measures.flow[0] > 700 and charged.measures.flow[0] == 0


@pytest.mark.slow
def test_a_module_may_branch_on_a_float():
    class Branching(Charged):
        def __call__(self, traffic):
            return traffic.total_travel_time * (2 if self.weight > 0 else 1)

    plan = ds.solve(toy(), FEW).plan
    once, twice = (ds.evaluate(replace(toy(), objective=Branching(w)), plan) for w in (0.0, 1.0))
    assert twice.objective_h == pytest.approx(2 * once.objective_h)


@pytest.mark.slow
def test_an_objective_can_print(capfd):
    def objective(traffic):
        jax.debug.print("first link: {}", traffic.flow[0])
        return traffic.total_travel_time

    assert ds.solve(replace(toy(), objective=objective), ds.Solver(starts=1)).converged
    jax.effects_barrier()
    assert capfd.readouterr().out.count("first link:") > 5  # At every step, not just once.


def webster(flow, saturation_flow, green_s, cycle_s, third=0.0):
    u, q = green_s / cycle_s, flow / 3600
    x = flow / (u * saturation_flow)
    uniform = cycle_s * (1 - u) ** 2 / (2 * (1 - u * x))
    if not third:
        return uniform + 1800 * x / (u * saturation_flow * (1 - x))
    return (
        uniform + x**2 / (2 * q * (1 - x)) - third * (cycle_s / q**2) ** (1 / 3) * x ** (2 + 5 * u)
    )


def fails_on_short_greens(flow, saturation_flow, green_s, cycle_s):
    return ds.hcm_delay(flow, saturation_flow, green_s, cycle_s) + jnp.sqrt(green_s - 18.5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("problem", "message"),
    [
        (
            replace(toy(200), delay=lambda *group: webster(*group, third=0.65)),
            r"delay function is nan s for the lane group of link . at junction 2, with flow=0,",
        ),
        (
            replace(toy(1200), delay=webster),
            r"delay function is negative, -\d.*saturation_flow=1800",
        ),
        (
            replace(toy(1200), delay=fails_on_short_greens, automated_share=0.5),
            # The shortest green is 0.2 * 90 s.
            r"delay function is nan s for .* green_s=18",
        ),
        (
            replace(toy(), link_cost=lambda flow, time, *_: jnp.where(flow > 700, jnp.inf, time)),
            # All of the demand takes link 3, which is 500 m long at 40 km/h.
            r"link_cost function is inf s for link 3, with flow=800, free_time_s=45",
        ),
        (replace(toy(), objective=lambda t: jnp.log(-t.flow).sum()), "objective is nan"),
        (replace(toy(), objective=lambda t: t.flow), r"must return an array of shape \(\)"),
        (replace(toy(), delay=ds.HcmDelay), "must be a function"),
    ],
    ids=["0/0", "negative", "on the way", "infinite", "objective", "shape", "class"],
)
def test_a_cost_that_fails_is_named_with_its_inputs(problem, message):
    with pytest.raises(ds.InputError, match=message):
        ds.solve(problem, FEW)


def test_parameters_of_built_in_costs_are_checked():
    with pytest.raises(ds.InputError, match="k must be zero or more"):
        replace(toy(), delay=ds.HcmDelay(k=-1))
    with pytest.raises(ds.InputError, match=r"webster has no 'k'\. It has correction"):
        replace(toy(), cost=ds.CostWeights(delay="webster", delay_parameters={"k": 1}))


@pytest.mark.slow
def test_nothing_is_added_to_a_users_delay(crossroads):
    short = problem_with(crossroads, "W,X,1,1800,,,,1\nE,X,1,1800\nS,X,2,1800\n")
    junction = short.network.junctions[0]
    groups = tuple(replace(group, progression=0.5) for group in junction.groups)
    network = replace(short.network, junctions=(replace(junction, groups=groups),))
    problem = ds.Problem(network, delay=lambda flow, *_: 0 * flow)
    assert not ds.evaluate(problem, problem.plan()).measures.group_delay_s.any()


@pytest.mark.slow
def test_a_coupled_objective_converges(sioux_falls):
    def even(traffic):
        flow = traffic.queues.flow
        return traffic.total_travel_time + jnp.sum((flow - flow.mean()) ** 2)

    starts = ds.solve(replace(sioux_falls, objective=even), FEW).starts
    # A loose ceiling, against a descent that crawls when the objective couples the links.
    assert starts.converged.all() and starts.steps.max() <= 500


@pytest.mark.slow
def test_weights_trade_time_for_stops_and_co2():
    problem = small(1500, lost_time_s=4)
    quick, smooth, clean = (
        ds.solve(replace(problem, cost=ds.CostWeights(**weights)), FEW)
        for weights in ({}, {"stop_weight": 60}, {"co2_weight": 5})
    )
    # The 5 % is a loose margin, which fails if the weight is ignored.
    assert smooth.converged and smooth.stops < 0.95 * quick.stops and clean.co2_kg < quick.co2_kg
    # The weights are seconds for each stop, and for each gram.
    assert smooth.objective_h == pytest.approx(
        smooth.total_travel_time_h + smooth.stops * 60 / 3600
    )
    assert clean.objective_h == pytest.approx(
        clean.total_travel_time_h + clean.co2_kg * 1000 * 5 / 3600
    )
    assert quick.total_travel_time_h < min(smooth.total_travel_time_h, clean.total_travel_time_h)


def test_an_objective_sees_lengths_and_saturation_flows():
    def objective(traffic):
        return traffic.flow @ traffic.length_m + traffic.queues.saturation_flow.sum()

    plan = ds.solve(toy(), FEW).plan
    cost = ds.evaluate(replace(toy(), objective=objective), plan).objective_h
    # All take the direct route, of two 500 m links. There are two lane groups.
    assert 3600 * cost == pytest.approx(800 * (500 + 500) + 2 * 1800)


@pytest.mark.slow
def test_costs_are_chosen_in_a_sweep_and_saved(cli):
    grid = "sweep.cost.link=[bpr,akcelik]", "sweep.cost.delay=[webster]"
    assert cli("sweep", "--config", "toy.yaml", "solver.starts=8", "--out", "s", *grid)[0] == 0
    row = rows("s/results.csv")[1]
    folder = Path("s/cases") / row["case"]
    flow, link = 800.0, rows(folder / "links.csv")[0]
    assert (row["status"], row["solver_status"]) == ("ok", "converged")
    # The toy's first link takes 45 s when empty. At the optimum it has all of the demand, and 0.8
    # of the cycle.
    assert float(link["running_time_s"]) == pytest.approx(
        float(ds.AkcelikCost()(flow, 45, 1800, 1, 4)), 1e-5
    )
    assert float(link["delay_s"]) == pytest.approx(
        float(ds.WebsterDelay()(flow, 1800, 0.8 * 90, 90)), 1e-5
    )
    assert summary(folder)["stops"] > 0 < summary(folder)["co2_kg"]


@pytest.mark.slow
def test_a_saved_run_keeps_built_in_costs_and_never_passes_off_another_for_a_users(tmp_path):
    plan = ds.solve(toy(), FEW).plan
    named = ds.evaluate(replace(toy(), delay=ds.HcmDelay(k=2), link_cost=ds.ConicalCost(0.3)), plan)
    ds.save(named, tmp_path / "named")
    assert ds.evaluate(ds.load(tmp_path / "named").problem, plan).objective_h == named.objective_h

    charged = ds.solve(replace(toy(), objective=Charged(np.array(3.0))), FEW)
    ds.save(charged, tmp_path / "own")
    with pytest.warns(ds.InputWarning, match="its own objective"):
        loaded = ds.load(tmp_path / "own")
    ds.save_report(loaded, tmp_path / "report.html")
    with pytest.raises(ds.InputError, match=r"load\(folder, objective="):
        ds.sensitivities(loaded)
    again = ds.load(tmp_path / "own", objective=charged.problem.objective)
    assert ds.sensitivities(again) == ds.sensitivities(charged)
