from pathlib import Path

import numpy as np
import pytest
from helpers import reference_delay, rows, small, summary
from scipy.optimize import minimize

import diffsignal as ds

FEW = ds.Solver(starts=8)
HEADER = "link_id,junction_id,phase,saturation_flow,to_link_id,lane_group,yields_to,storage\n"
DEMAND = {"W,E": 500, "W,N": 120, "E,W": 450, "S,N": 300}


@pytest.fixture
def crossroads(tmp_path):
    """Link `W` comes in from the west, and `w` goes out to it."""
    folder = tmp_path / "cross"
    folder.mkdir()
    links = [f"{arm},{arm},X\n{arm.lower()},X,{arm}" for arm in "WESN"]
    files = {
        "config": "long_length,speed\nm,kph",
        "node": "node_id\nX\nW\nE\nS\nN",
        "link": "link_id,from_node_id,to_node_id,length,capacity,free_speed\n"
        + "\n".join(f"{line},200,3000,50" for pair in links for line in pair.split("\n")),
        "demand": "o_zone_id,d_zone_id,volume\n"
        + "\n".join(f"{od},{v}" for od, v in DEMAND.items()),
    }
    for name, text in files.items():
        (folder / f"{name}.csv").write_text(text + "\n")
    return folder


def problem_with(folder, table, **limits):
    (folder / "signals.csv").write_text(HEADER + table)
    return ds.Problem(ds.load_network(folder), ds.SignalLimits(**limits))


def measures(problem, green_s):
    flow = problem.route_set.load(
        problem.network.demand.volume[problem.route_set.pair], problem.network.n_arcs
    )
    return ds.measure.measure(
        problem, flow, ds.Plan(np.array([float(sum(green_s))]), np.array(green_s))
    )


THREE_PHASES = "W,X,1,1800\nW,X,2,1800\nW,X,2,1500,n\nE,X,1,1800\nS,X,3,1800\n"


def test_three_phases_with_an_overlap_and_a_protected_turn_match_scipy(crossroads):
    solution = ds.solve(problem_with(crossroads, THREE_PHASES, lost_time_s=4), FEW)
    flows, saturation_flows = np.array([500, 120, 450, 300]), np.array([1800, 1500, 1800, 1800])

    def delay(g):
        return (
            flows
            @ reference_delay(
                flows, saturation_flows, np.array([g[0] + g[1], g[1], g[0], g[2]]), g.sum() + 12
            )[0]
        )

    best = minimize(delay, [20, 10, 15], bounds=[(5, 60)] * 3, tol=1e-12)
    assert solution.converged
    np.testing.assert_allclose(solution.plan.green_s, best.x, atol=0.02)
    assert solution.measures.group_flow @ solution.measures.group_delay_s == pytest.approx(
        best.fun, rel=1e-6
    )


def test_routes_pay_the_delay_of_their_own_turn(crossroads, cli):
    problem_with(crossroads, THREE_PHASES)
    Path("c.yaml").write_text(
        "network: {path: cross}\nsolver: {starts: 8}\nsignals: {lost_time_s: 4}"
    )
    assert cli("train", "--config", "c.yaml")[0] == 0
    run = Path("runs/c")
    turn = {
        r["to_link_id"]: float(r["delay_s"])
        for r in rows(run / "movements.csv")
        if r["link_id"] == "W"
    }
    route = {r["link_ids"]: float(r["travel_time_s"]) for r in rows(run / "routes.csv")}
    assert (
        route["W;n"] - route["W;e"] == pytest.approx(turn["n"] - turn["e"], abs=0.01)
        and turn["n"] > turn["e"] + 5
    )
    total_s = sum(
        float(r["flow"]) * (float(r["running_time_s"]) + float(r["delay_s"]))
        for r in rows(run / "links.csv")
    )
    assert total_s == pytest.approx(3600 * summary(run)["total_travel_time_h"])
    assert cli("evaluate", "--config", "c.yaml", "--plan", run)[0] == 0


def test_turns_in_a_shared_lane_add_their_degrees_of_saturation(crossroads):
    shared = problem_with(crossroads, "W,X,1,1800,,a\nW,X,1,900,n,a\nE,X,1,1800\nS,X,2,1800\n")
    assert measures(shared, [30, 30]).group_saturation[0] == pytest.approx(
        500 / 900 + 120 / 450, rel=1e-5
    )


def test_a_turn_that_gives_way_loses_capacity(crossroads):
    yielding = problem_with(crossroads, "W,X,1,1800\nW,X,1,1500,n,,E\nE,X,1,1800\nS,X,2,1800\n")
    capacity = 750 * (0.05 + 0.95 * np.exp(-2 * 450 / 3600 * 3.25))
    assert measures(yielding, [30, 30]).group_saturation[1] == pytest.approx(
        120 / capacity, rel=1e-5
    )


def test_a_short_approach_shortens_its_red(crossroads):
    reds = []
    for storage in ("", 1):
        table = f"W,X,1,1800\nE,X,1,1800\nS,X,2,1800,,,,{storage}\n"
        plan = ds.solve(problem_with(crossroads, table, lost_time_s=6), FEW).plan
        reds.append(plan.cycle_s[0] - plan.green_s[1])
    assert reds[1] < reds[0] - 2


def test_a_turn_that_never_has_green_is_banned(crossroads):
    with pytest.warns(ds.InputWarning, match="W to n"):
        routes = problem_with(crossroads, "W,X,1,1800,e\nE,X,1,1800\nS,X,2,1800\n").route_set
    assert sorted(routes.lengths) == [3, 3, 3, 6]  # To the north, by turning back in the east.


def test_a_common_cycle_is_the_best_of_all_fixed_ones():
    common = ds.solve(small(2000, lost_time_s=5, common_cycle=True), FEW)
    (cycle_s,) = set(common.plan.cycle_s)
    below, at, above = (
        ds.solve(small(2000, lost_time_s=5, cycle_s=cycle_s + d), FEW).objective_h
        for d in (-2, 0, 2)
    )
    assert common.converged and min(below, above) > at == pytest.approx(
        common.objective_h, rel=1e-6
    )


GMNS_TABLES = {
    "movement": "mvmt_id,node_id,ib_link_id,start_ib_lane,ob_link_id,type,penalty,allowed_uses\n"
    "1,X,W,1,e,thru\n2,X,W,-1,n,left,2\n3,X,E,1,w,thru\n4,X,S,1,n,thru\n5,X,S,1,e,right,,bike",
    "signal_timing_plan": "timing_plan_id,controller_id,cycle_length\nnight,C,\nam,C,90",
    "signal_timing_phase": "timing_phase_id,timing_plan_id,signal_phase_num,min_green,max_green,"
    "clearance,walk_time,ped_clearance,ring,barrier,position\n"
    "a,am,1,10,10,5,,,1,1,1\nb,am,2,35,35,5,,,1,1,2\nc,am,6,50,50,5,,,2,1,1\nd,am,4,30,30,5,7,17,1,2,1",
    "signal_phase_mvmt": "timing_phase_id,mvmt_id,protection\n"
    "a,2,protected\nb,3,protected\nb,2,permitted\nc,1,protected\nd,4,protected\nd,5,protected",
}


@pytest.fixture
def ring_and_barrier(crossroads):
    for name, text in GMNS_TABLES.items():
        (crossroads / f"{name}.csv").write_text(text + "\n")
    return crossroads


def test_gmns_timing_plans_go_in_and_come_back_out(ring_and_barrier, tmp_path):
    problem = ds.Problem(ds.load_network(ring_and_barrier))
    today, (junction,) = problem.current_plan(), problem.network.junctions
    assert (today.cycle_s.tolist(), today.green_s.tolist()) == ([90], [10, 35, 30])
    assert sum(bool(g.yields_to) for group in junction.groups for g in group.streams[0].greens) == 1
    assert problem.network.turns.time_s.tolist() == [0, 2, 0, 0]

    solution = ds.solve(problem, FEW)
    ds.save(solution, tmp_path / "run")
    assert solution.total_travel_time_h < ds.evaluate(problem, today).total_travel_time_h
    green = {
        r["timing_phase_id"]: int(r["max_green"])
        for r in rows(tmp_path / "run/signal_timing_phase.csv")
    }
    assert green["a"] + 5 + green["b"] == green["c"] and green["d"] >= 24  # The crossing's time.
    for name in GMNS_TABLES:
        (ring_and_barrier / f"{name}.csv").write_bytes(
            (tmp_path / "run" / f"{name}.csv").read_bytes()
        )
    again = ds.Problem(ds.load_network(ring_and_barrier)).current_plan()
    np.testing.assert_array_equal(
        [*again.cycle_s, *again.green_s], [*solution.plan.cycle_s, *solution.plan.green_s]
    )


def test_actuated_gmns_plans_are_refused(ring_and_barrier):
    with pytest.raises(ds.InputError, match=r"row 2.*actuated"):
        ds.load_network(ring_and_barrier, timing_plan="night")
    path = ring_and_barrier / "signal_timing_phase.csv"
    path.write_text(path.read_text().replace("35,35", "35,60"))
    with pytest.raises(ds.InputError, match=r"row 3.*actuated"):
        ds.load_network(ring_and_barrier)


def test_an_unknown_protection_is_refused(ring_and_barrier):
    path = ring_and_barrier / "signal_phase_mvmt.csv"
    path.write_text(path.read_text().replace("b,3,protected", "b,3,protceted"))
    with pytest.raises(ds.InputError, match="row 3: protection"):
        ds.load_network(ring_and_barrier)
