"""Solving through time, from the command line and from Python, on two routes to one destination."""

from dataclasses import replace

import jax
import numpy as np
import pytest
from helpers import edit, rows, summary

import diffsignal as ds
from diffsignal.network.enumeration import all_routes
from diffsignal.planning.dynamic import run as runs
from diffsignal.routing.time_dependent import Curves, TimedCosts, cheapest_routes
from experiments.linear_programme import lower_bound_h

PROFILE = [0.5, 1.6, 1.2, 0.4]
HOSTILE = '<img src=x onerror=document.title=1>"'


def network(first_id="ab"):
    """The short way shares a signal with a second origin's only way. The long way has room."""
    ends = ["ab", "bd", "ac", "cd", "eb"]
    return ds.build_network(
        link_ids=[first_id, *ends[1:]],
        from_node=[a for a, _ in ends], to_node=[b for _, b in ends],
        free_time_s=[90, 60, 200, 220, 60], capacity=[3600, 3600, 1500, 1500, 1800],
        signals=[(first_id, "b", 1, 1800), ("eb", "b", 2, 1800)],
        demand=[("a", "d", 1300), ("e", "d", 600)],
    )  # fmt: skip


def problem(**options):
    return ds.Problem(network(), dynamics=ds.Dynamics(profile=PROFILE), **options)


@pytest.fixture(scope="module")
def solution():
    return ds.solve(problem())


@pytest.fixture
def run(solution, tmp_path):
    ds.save(solution, tmp_path / "run")
    return tmp_path / "run"


@pytest.mark.slow
def test_only_the_best_of_many_starts_are_priced_between_stages(solution, monkeypatch):
    priced, shadow_prices = [], runs._shadow_prices

    def spy(*arguments, **options):
        priced.append(1)
        return shadow_prices(*arguments, **options)

    monkeypatch.setattr(runs, "_shadow_prices", spy)
    many = ds.solve(problem(), ds.Solver(starts=7, max_steps=128))
    assert many.starts.steps.tolist() == [128] * 7 and len(priced) == 2 * 4
    assert many.objective_h == pytest.approx(many.starts.objective_h.min(), rel=0.01)
    assert many.objective_h == pytest.approx(solution.objective_h, rel=0.03)


@pytest.mark.slow
def test_the_optimum_is_near_the_linear_programmes_bound(solution):
    """The bound has no wait within a cycle, so that is taken off."""
    measures = solution.measures
    without_wait_h = solution.total_travel_time_h - measures.hours(measures.held_in_cycle)
    bound_h = lower_bound_h(solution.problem, measures.step_s, 6000)
    assert bound_h <= without_wait_h <= 1.05 * bound_h
    static_h = ds.evaluate(problem(), ds.solve(ds.Problem(network())).plan).total_travel_time_h
    assert solution.static_plan.total_travel_time_h == pytest.approx(static_h)
    assert solution.total_travel_time_h < 0.9 * static_h
    long_way = [plan.flows.on_arcs(5)[2] for plan in solution.plan.intervals]
    assert long_way[0] < 1 and long_way[1] > 800, "the long way is for the peak alone"


@pytest.mark.slow
def test_the_tables_add_up_and_the_run_loads_whole(solution, run):
    total_h = summary(run)["total_travel_time_h"]
    routes, states = rows(run / "routes.csv"), rows(run / "link_states.csv")
    for number, scale in enumerate(PROFILE):
        flows = [float(row["flow"]) for row in routes if float(row["start_s"]) == 900 * number]
        assert sum(flows) == pytest.approx(1900 * scale)
    by_route_s = sum(float(row["flow"]) * float(row["travel_time_s"]) / 4 for row in routes)
    assert by_route_s / 3600 == pytest.approx(total_h, rel=0.02)
    present = ("vehicles", "cycle_queue_veh", "origin_queue_veh")
    assert sum(float(row[key]) for row in states for key in present) / 4 == pytest.approx(total_h)
    assert sum(float(row["inflow"]) - float(row["outflow"]) for row in states) == pytest.approx(
        0, abs=1e-5
    )
    assert [row["start_s"] for row in rows(run / "timings.csv")][::2] == [
        "0.0",
        "900.0",
        "1800.0",
        "2700.0",
    ]
    loaded = ds.load(run)
    assert loaded.summary() == solution.summary() and loaded.problem.dynamics == problem().dynamics
    assert all(
        np.array_equal(loaded.table("routes")[k], v)
        for k, v in solution.table("routes").items()
        if k != "link_ids"
    )


@pytest.mark.slow
def test_a_saved_plan_costs_the_same_and_can_be_edited(solution, run, cli):
    evaluate = "evaluate", "--config", run / "config.yaml", "--plan", run, "--out", "again"
    assert cli(*evaluate)[0] == 0
    assert summary(run.with_name("again"))["total_travel_time_h"] == pytest.approx(
        solution.total_travel_time_h
    )
    (run / "timings.csv").write_text(
        "junction_id,phase,cycle_s,green_s,start_s\nb,1,60,30,0\nb,2,60,30,0\nb,1,60,40,1800\nb,2,60,20,1800"
    )
    plan = ds.load_plan(run, problem())
    assert [one.green_s[0] for one in plan.intervals] == [30, 30, 40, 40]
    edit(run / "timings.csv", "1800", "1000")
    code, _, errors = cli(*evaluate)
    assert code == 2 and "row 4: start_s must be a multiple of dynamics.interval_s" in errors
    code, _, errors = cli(*evaluate, "dynamics.profile=null")
    assert code == 2 and "Set dynamics.profile" in errors


@pytest.mark.slow
def test_what_does_not_vary_stays_the_same_in_a_sweep(solution, run):
    (row,) = ds.sweep(
        ds.load_config(run / "config.yaml"), {"dynamics.vary": [["routes"]]}, out=run / "sweep"
    )
    (case,) = (run / "sweep" / "cases").iterdir()
    plans = ds.load(case).plan.intervals
    assert all(np.array_equal(plan.green_s, plans[0].green_s) for plan in plans)
    assert solution.total_travel_time_h < row["total_travel_time_h"] < row["static_plan_h"]


@pytest.mark.slow
def test_a_cheaper_initial_plan_must_still_keep_the_limits(solution):
    strict = problem(signals=ds.SignalLimits(cycle_s=90, min_green_s=40))
    strict = replace(strict, dynamics=strict.dynamics.replace(vary=()))
    plans = ds.solve(
        strict, ds.Solver(initial_plans=[solution.plan], time_limit_s=1e-3)
    ).plan.intervals
    assert all(plan.cycle_s == 90 and plan.green_s.min() >= 40 for plan in plans)
    long_way = [
        plan.flows.on_arcs(5)[2] / scale for plan, scale in zip(plans, PROFILE, strict=True)
    ]
    assert long_way == pytest.approx([long_way[0]] * 4)


@pytest.mark.slow
def test_drivers_take_their_quickest_routes_and_cost_more(solution):
    drivers = ds.evaluate(problem(automated_share=0), solution.plan)
    assert (
        drivers.human_gap < 5e-3
        and drivers.total_travel_time_h > 1.1 * solution.total_travel_time_h
    )
    table = drivers.table("routes")
    in_peak = (table["start_s"] == 900) & (np.array(table["origin"]) == "a")
    short_s, long_s = table["travel_time_s"][in_peak]
    assert set(table["class"]) == {"human"} and short_s == pytest.approx(long_s, rel=0.03)


@pytest.mark.slow
def test_a_users_objective_sees_the_queues(solution):
    def objective(traffic):
        return traffic.total_travel_time + 1000 * traffic.step_s * traffic.vehicles[:, 2].sum()

    avoiding = ds.solve(problem(objective=objective), ds.Solver(starts=1, max_steps=96))
    assert avoiding.measures.flow[2] < 0.02 * solution.measures.flow[2]


@pytest.mark.slow
def test_the_differentiable_model_begins_at_the_solution(solution, x64):
    model = ds.differentiable(solution)
    assert jax.jit(model.cost)(model.parameters) / 3600 == pytest.approx(
        solution.objective_h, rel=1e-4
    )
    plan = model.to_plan(model.parameters)
    assert plan.intervals[1].green_s == pytest.approx(solution.plan.intervals[1].green_s, abs=1e-3)


@pytest.mark.slow
def test_the_reports_slider_in_a_browser(browser, solution, tmp_path):
    hostile = replace(solution, problem=replace(solution.problem, network=network(HOSTILE)))
    ds.save_report(hostile, tmp_path / "report.html")
    page, events = browser.new_page(), []
    page.on("request", lambda request: events.append(request.url))
    page.on("pageerror", events.append)
    page.goto((tmp_path / "report.html").as_uri())
    assert len(events) == 1 and page.title() == "Signal plan" and not page.locator("img").count()
    assert {"This plan", "The static optimum"} <= set(
        page.locator(".in_network text").all_text_contents()
    )
    measures, line = solution.measures, page.locator(".queues [data-queue]").first
    widths = []
    for frame in (0, 5):
        page.locator(".queues input").fill(str(frame))
        waiting = (measures.queued + measures.held_in_cycle + measures.waiting)[frame]
        total = round(waiting.round(1).sum())
        assert (
            page.inner_text(".queues output")
            == f"{5 * frame} to {5 * frame + 5} min: {total} vehicles waiting"
        )
        assert line.text_content() == f"Link {HOSTILE}: {waiting[0].round(1):g} vehicles"
        widths.append(float(line.get_attribute("stroke-width")))
    assert widths[1] > 2 * widths[0]


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("fleet.max_detour=0.1", "dynamics cannot be combined with fleet.max_detour"),
        ("fleet.operators={a: 1}", "with fleet.operators"),
        ("cost.link=conical", "with cost.link"),
        ("baseline.compare=true", "with baseline.compare without baseline.timings"),
        ("bound.gap=0.01", "with bound.gap"),
        ("periods={am: {}}", "with periods"),
        ("solver.precision=float32", "with solver.precision"),
        ("dynamics.profile=input", "the demand has no times"),
        ("dynamics.profile=[0, 0]", "dynamics.profile: give at least one scale above 0"),
        ("dynamics.profile=[1, -1]", "dynamics.profile"),
        ("dynamics.vary=[offsets]", "dynamics.vary"),
        ("dynamics.step_s=1e-6", "GiB of memory"),
    ],
)
def test_what_cannot_be_done_is_refused_at_once(cli, compilations, override, message):
    code, _, errors = cli("train", "--config", "peak.yaml", override)
    assert code == 2 and message in errors and not compilations


@pytest.mark.parametrize("seed", range(5))
def test_the_quickest_route_by_time_is_that_of_brute_force(seed):
    static, random = ds.Problem(ds.load_network("small")), np.random.default_rng(seed)
    size, times_s = static.network.n_links, np.array([10.0, 300, 700])
    # A wait falls by less than a second in each second, so nobody gains by arriving later.
    waits = [Curves(random.uniform(0, 90, (12, size)), 100.0) for _ in range(2)]
    free_s, none = static.network.free_time_s, Curves(np.zeros((1, size)), 100.0)
    costs = TimedCosts(free_s, waits[0], Curves(free_s[None], 100.0), waits[1], none)
    found = cheapest_routes(static.graph, costs, times_s)
    listed = all_routes(static.graph, static.quickest_routes)
    assert costs.of_routes(found, times_s).min(1) == pytest.approx(
        costs.of_routes(listed, times_s).min(1)
    )
    assert len(listed.extended(found)[0]) == len(listed) > len(found)
