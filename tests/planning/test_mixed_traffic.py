from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from helpers import reference_delay, rows, summary, toy
from scipy.optimize import brentq, minimize_scalar
from scipy.sparse.csgraph import dijkstra

import diffsignal as ds
from diffsignal.planning.joint import JointProblem
from diffsignal.planning.search.best_start import best_start

FEW = ds.Solver(starts=8)


@pytest.mark.slow
def test_braess():
    network = ds.build_network(
        from_node=[1, 1, 3, 3, 4], to_node=[3, 4, 2, 4, 2], capacity=1, beta=1, demand=[(1, 2, 6)],
        free_time_s=[1e-8, 50, 50, 10, 1e-8], alpha=[1e9, 0.02, 0.02, 0.1, 1e9],
    )  # fmt: skip
    totals = [ds.solve(ds.Problem(network, automated_share=s)).objective_h for s in (0, 1)]
    # The links take 10x, 50 + x, 50 + x, 10 + x and 10x. Drivers put 2 on each of the three routes,
    # which take 40 + 52 s. The optimum puts 3 on each outer route, which takes 30 + 53 s.
    assert 3600 * np.array(totals) == pytest.approx([6 * (40 + 52), 6 * (30 + 53)], rel=1e-5)


@pytest.mark.slow
def test_sioux_falls_from_the_command_line(cli):
    """Drivers may leave the efficient routes, and their gap is recomputed from the files."""
    settings = "routes.method=efficient", "solver.starts=8", "network.demand_scale=1.5"
    code, out, _ = cli(
        "train", "--config", "siouxfalls.yaml", "fleet.automated_share=0.25", *settings
    )
    folder, network = Path("runs/siouxfalls"), ds.load_network("siouxfalls")
    result = summary(folder)
    assert code == 0 and result["status"] in ("converged", "stalled") and "Current practice" in out

    time = np.array(
        [float(r["running_time_s"]) + float(r["delay_s"]) for r in rows(folder / "links.csv")]
    )
    matrix = np.zeros((24, 24))
    matrix[network.links.tail, network.links.head] = time
    quickest, routes = dijkstra(matrix), rows(folder / "routes.csv")
    flow, taken = (np.array([float(r[name]) for r in routes]) for name in ("flow", "travel_time_s"))
    least = np.array([quickest[int(r["origin"]) - 1, int(r["destination"]) - 1] for r in routes])
    human = np.array([r["class"] == "human" for r in routes])
    assert flow[human].sum() == pytest.approx((1 - 0.25) * flow.sum())
    assert 1 - flow[human] @ least[human] / (flow[human] @ taken[human]) <= 1e-5
    slower = np.average((taken / least - 1)[~human], weights=flow[~human])
    assert result["fairness"]["mean_percent"] == pytest.approx(100 * slower)

    versus = result["comparison"]
    # A regression value, with no recorded source. This solver gives 4272.5 h (docs/benchmarks.md).
    assert versus["baseline_h"] == pytest.approx(4274.8, rel=2e-3)
    all_choosing = ds.evaluate(
        ds.Problem(network.scaled(1.5), automated_share=0),
        replace(ds.load(folder).plan, flows=None),
    ).total_travel_time_h
    assert versus["signals_saving_h"] == pytest.approx(versus["baseline_h"] - all_choosing, abs=0.5)
    assert versus["routing_saving_h"] == pytest.approx(
        all_choosing - result["total_travel_time_h"], abs=0.5
    )
    # A row for each of the network's pairs, links and lane groups.
    assert (
        cli("sensitivities", folder)[0] == 0
        and len(rows(folder / "sensitivities.csv")) == 56 + 76 + 41
    )
    assert (
        cli("report", folder)[0] == 0
        and "Saving on current" in (folder / "report.html").read_text()
    )


@pytest.mark.slow
def test_signal_design_under_equilibrium_on_sioux_falls():
    problem = ds.Problem(ds.load_network("siouxfalls"), automated_share=0)
    # A regression ceiling, just above this solver's 2325.68 h (docs/fleets.md).
    assert ds.solve(problem, FEW).total_travel_time_h <= 2325.8


@pytest.mark.slow
def test_control_never_hurts_and_existing_timings_can_be_the_baseline():
    solutions = [ds.solve(replace(toy(1400), automated_share=s), FEW) for s in (0, 0.5, 1)]
    none, half, full = (solution.total_travel_time_h for solution in solutions)
    assert none > half >= full * (1 - 1e-6)
    today = toy().plan(0.5)
    costed = ds.evaluate(solutions[0].problem, today)
    assert ds.compare(solutions[1], today).comparison.baseline_h == pytest.approx(
        costed.total_travel_time_h, rel=1e-5
    )
    knowing = replace(solutions[1], problem=replace(solutions[1].problem, today=today))
    assert ds.compare(knowing).comparison == ds.compare(solutions[1], today).comparison
    # Under other demand the fleet keeps its shares, and the drivers settle again.
    busier = ds.evaluate(replace(toy(1500), automated_share=0.5), solutions[1].plan)
    assert busier.human_gap < 1e-5 and busier.flows.automated.sum() == pytest.approx(0.5 * 1500)


@pytest.mark.slow
def test_a_stall_is_not_passed_off_as_an_optimum():
    problem = ds.Problem(ds.load_network("siouxfalls", demand_scale=1.5), automated_share=0)
    starts = ds.solve(problem, FEW).starts
    stalled = starts.status == "stalled"
    assert stalled.any() and not starts.converged[stalled].any()
    # 1e-6 is the default tolerance.
    np.testing.assert_array_equal(starts.converged, starts.relative_gap <= 1e-6)


def shared_lane_and_giving_way():
    """From the west, drivers turn left across the traffic from the east, or take a long way."""
    return ds.build_network(
        link_ids=["W", "E", "S", "e", "w", "n", "round"],
        from_node=["W", "E", "S", "X", "X", "X", "W"],
        to_node=["X", "X", "X", "E", "W", "N", "N"],
        free_time_s=[15, 15, 15, 15, 15, 15, 38],
        capacity=[3000, 3000, 3000, 3000, 3000, 3000, 500],
        centroids=["W", "E", "S", "N"],
        demand=[("W", "E", 350), ("W", "N", 400), ("E", "W", 400), ("S", "N", 300)],
        signals=[
            ("W", "X", 1, 1800, None, "shared"),
            ("W", "X", 1, 1500, "n", "shared", "E"),
            ("E", "X", 1, 1800),
            ("S", "X", 2, 1800),
        ],
    )


@pytest.mark.slow
def test_drivers_on_a_shared_lane_that_gives_way_match_a_nested_search():
    def times(left, green_s):
        """Seconds for the left turn and for the long way, and the total, in plain NumPy."""
        ratio = green_s / 60
        # The rules for giving way and for a shared lane, from docs/model.md.
        turning = 1500 * (0.05 + 0.95 * np.exp(-400 / ratio / 3600 * 3.25))
        flows = np.array([350 + left, 400, 300])
        saturation_flows = np.array([flows[0] / (350 / 1800 + left / turning), 1800, 1800])
        delay, _ = reference_delay(
            flows, saturation_flows, np.array([green_s, green_s, 60 - green_s]), 60
        )
        on_links = np.array([*flows, 350, 400, 300 + left])
        running, round_s = 15 * (1 + (on_links / 3000) ** 4), 38 * (1 + ((400 - left) / 500) ** 4)
        total = on_links @ running + flows @ delay + (400 - left) * round_s
        return running[0] + delay[0] + running[5], round_s, total

    def settled(green_s):
        def longer_s(left):
            return np.subtract(*times(left, green_s)[:2])

        ends = [end for end, sign in ((0, 1), (400, -1)) if sign * longer_s(end) > 0]
        left = ends[0] if ends else brentq(longer_s, 0, 400, xtol=1e-12)
        return times(left, green_s)[2], left

    best = minimize_scalar(lambda green_s: settled(green_s)[0], bounds=(25, 48))
    problem = ds.Problem(
        shared_lane_and_giving_way(), ds.SignalLimits(cycle_s=60), automated_share=0
    )
    solution = ds.solve(problem, FEW)
    assert solution.converged and 3600 * solution.objective_h == pytest.approx(best.fun, rel=1e-5)
    assert 10 < settled(best.x)[1] < 390, "both routes are in use"
    assert solution.plan.green_s[0] == pytest.approx(best.x, abs=0.05)
    assert solution.measures.flow[6] == pytest.approx(400 - settled(best.x)[1], abs=0.5)


@pytest.mark.slow
def test_drivers_alone_need_no_list_of_routes():
    """Sioux Falls has too many routes to list them all."""
    problem = ds.Problem(ds.load_network("siouxfalls"), routes="all", automated_share=0)
    assert ds.evaluate(problem, problem.plan()).human_gap < 1e-5


@pytest.mark.slow
def test_a_start_that_is_cut_short_wins_only_if_its_drivers_have_settled():
    problem = ds.Problem(ds.load_network("siouxfalls", demand_scale=1.5), automated_share=0.25)
    starts = ds.solve(replace(problem, routes="efficient"), FEW).starts
    is_first = np.arange(len(starts)) == 0
    assert starts.at_rest.all()
    cut_short = replace(
        starts,
        status=np.where(is_first, "step_limit", starts.status),
        objective_h=np.where(is_first, 1.0, starts.objective_h),
    )
    # Under even splits, the drivers' routes are no longer their quickest.
    cycle_s, green_s = starts.cycle_s.copy(), starts.green_s.copy()
    cycle_s[0], green_s[0] = 60, 30
    unsettled = replace(cut_short, cycle_s=cycle_s, green_s=green_s)
    none_at_rest = replace(unsettled, status=np.full(len(starts), "step_limit"))

    joint = JointProblem.of(problem)
    assert best_start(joint, cut_short, 1e-6) == 0
    assert best_start(joint, unsettled, 1e-6) != 0
    assert best_start(joint, none_at_rest, 1e-6) == 0
