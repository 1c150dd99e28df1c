"""Live control of `live_town` in SUMO, from Python."""

import runpy
from dataclasses import replace
from pathlib import Path

import live_town
import numpy as np
import pytest
from live_town import FixedPlan

import diffsignal as ds
from diffsignal.io.control_results import load_control

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::diffsignal.InputWarning")]


def test_the_examples_policy_learns_to_beat_the_fixed_plan_in_sumo(problem, site):
    example = runpy.run_path(Path(__file__).parents[2] / "examples" / "learn_policy.py")
    controllers = {"Policy": example["trained"](site, steps=30, episodes=4, seconds=300)}
    result = ds.simulate_control(problem, controllers=controllers, seeds=[1, 2])
    assert result.mean("Policy") < 0.9 * result.mean("Today")


def test_live_control_beats_today_and_a_seed_repeats(problem):
    controllers = {"Live": ds.Predictive(), "Again": ds.Predictive(), "Fixed": FixedPlan()}
    result = ds.simulate_control(problem, controllers=controllers, seeds=[1, 2])
    assert list(result.runs) == ["Today", "Actuated", *controllers] and not result.failures
    assert result.mean("Live") == result.mean("Again") < 0.7 * result.mean("Today")
    assert result.mean("Actuated") < result.mean("Today") == result.mean("Fixed")
    assert all(run.arrived == run.vehicles > 40 for run in result.runs["Live"])


def test_the_observation_has_only_the_share_that_is_seen_and_within_range(problem):
    def totals(**settings):
        seen = []

        class Watching(FixedPlan):
            def __call__(self, site, state, observation):
                seen.append([observation.vehicles.sum(), observation.crossed.sum()])
                return super().__call__(site, state, observation)

        controllers = {"Watching": Watching()}
        (run,) = ds.simulate_control(
            problem, ds.Control(**settings), controllers=controllers, seeds=[1], peers=False
        ).runs["Watching"]
        return *np.sum(seen, 0), run.vehicles

    present, crossed, vehicles = totals()
    assert vehicles < crossed < 2 * vehicles  # Each passes one signal or both.
    assert 0.1 * crossed < totals(seen_share=0.3)[1] < 0.5 * crossed
    assert totals(seen_share=0)[:2] == (0, 0)
    assert 0.5 * present < totals(range_m=196)[0] < present


def test_guided_cars_go_round_a_road_that_has_become_slow(tmp_path, net):
    step = '<step time="0" speed="0.7"/>'
    slow = f'<variableSpeedSign id="works" lanes="AB_0 AB_1">{step}</variableSpeedSign>'
    path = live_town.scenario(tmp_path, net, slow, demand_s=400)
    routes = path.with_name("r.xml")  # So that SUMO's own router does not know of the works.
    routes.write_text(
        routes.read_text()
        .replace('from="GW" to="EF"', 'route="main"')
        .replace("<routes>", '<routes><route id="main" edges="GW WA AB BE EF"/>')
    )

    def run(reroute, **fleet):
        settings = ds.Control(method="max_pressure", reroute=reroute)
        problem = live_town.problem_at(path, **fleet)
        return ds.simulate_control(problem, settings, seeds=[1], peers=False).runs["Max pressure"][
            0
        ]

    kept, guided, few = run(False), run(True), run(True, automated_share=0.3)
    assert guided.trip_time_s < 0.8 * kept.trip_time_s
    assert kept.decisions.rerouted == 0 < few.decisions.rerouted < 0.6 * guided.decisions.rerouted


def test_seeds_on_dask_are_those_run_here(problem):
    from distributed import LocalCluster

    settings, options = ds.Control(method="max_pressure"), {"seeds": [1, 2], "peers": False}
    with LocalCluster(
        n_workers=1, threads_per_worker=2, host="127.0.0.1", dashboard_address=None
    ) as cluster:
        there = ds.simulate_control(
            problem, settings, scheduler=cluster.scheduler_address, **options
        )
    here = ds.simulate_control(problem, settings, **options)
    assert there.mean("Max pressure") == here.mean("Max pressure") > 0


def test_a_users_names_stay_text_in_the_report(problem, tmp_path):
    controllers = {"<b>$x$</b>": FixedPlan()}
    result = ds.simulate_control(problem, controllers=controllers, seeds=[1], peers=False)
    ds.save_report(result, tmp_path / "live.html")
    page = (tmp_path / "live.html").read_text()
    assert "<b>$x$" not in page and "&lt;b&gt;$x$" in page


def test_the_saved_sample_opens():
    result = load_control(Path(__file__).parents[1] / "data" / "control-1")
    assert result.mean("Predictive") < result.mean("Today")
    assert len(result.runs["Predictive"][0].decisions.traces) == 2


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"seeds": []}, "at least one seed"),
        ({"seeds": [-1]}, "each from 0"),
        ({"deadline_s": 0}, "deadline_s"),
        ({"controllers": {"Today": ds.MaxPressure()}}, "is a peer's"),
        ({"controllers": {"Mine": ds.MaxPressure}}, "an instance"),
    ],
)
def test_bad_arguments_are_named(problem, options, message):
    with pytest.raises(ds.InputError, match=message):
        ds.simulate_control(problem, **options)


def test_a_simulation_without_lanes_is_refused(tmp_path, net):
    path = live_town.scenario(tmp_path, net, options='<mesosim value="true"/>')
    result = ds.simulate_control(live_town.problem_at(path), seeds=[1], peers=False)
    assert "mesosim" in result.failures[0]


def test_locked_signals_and_impossible_reds_are_named(problem):
    def locked(*names):
        today = {j.id: tuple(j.program.today_green_s) for j in problem.network.junctions}
        limits = {name: {"green_s": today[name]} for name in names}
        return replace(problem, signals=ds.SignalLimits(junctions=limits))

    with pytest.warns(ds.InputWarning, match="Signals B keep their fixed programs"):
        assert len(ds.site_of(locked("B")).stages.count) == 1
    with pytest.raises(ds.InputError, match="nothing to control"):
        ds.site_of(locked("A", "B"))
    with pytest.warns(ds.InputWarning, match="has a red over control.max_red_s"):
        ds.site_of(problem, ds.Control(max_red_s=5))
