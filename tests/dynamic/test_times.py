"""Demand and timings through time, as files give them and as SUMO runs them."""

import xml.etree.ElementTree as ET
from dataclasses import replace
from itertools import groupby

import numpy as np
import pytest
import towns
from helpers import toy
from hypothesis import given
from hypothesis import strategies as st

import diffsignal as ds
from diffsignal.io.networks import locate
from diffsignal.io.sumo.programs import run_program
from diffsignal.planning.dynamic.demand import TimedDemand
from diffsignal.planning.dynamic.plans import todays_plan
from diffsignal.signals.changes import changes_s, check_changes, faults_through_time

FROM_INPUT = ds.Dynamics(profile="input", step_s=10)


def demand_of(network, **changes):
    return TimedDemand(
        ds.Problem(network, ds.SignalLimits(lost_time_s=4), dynamics=FROM_INPUT.replace(**changes))
    )


def test_a_demand_table_with_times(crossroads):
    table = crossroads / "demand.csv"
    table.write_text(
        "o_zone_id,d_zone_id,start_s,volume\nW,E,25200,600\nW,E,26100,1200\nS,N,26100,300"
    )
    network = ds.load_network(crossroads, demand_scale=2)
    demand = demand_of(network)
    assert demand.by_interval(demand.volume) == pytest.approx(np.array([[1200, 0], [2400, 600]]))
    assert demand_of(network, interval_s=700).n_trips == pytest.approx(demand.n_trips) == 1050
    with pytest.warns(ds.InputWarning, match="For its own times, give input"):
        assert demand_of(network, profile=[1]).volume[0] == pytest.approx([1800, 300])
    with pytest.warns(ds.InputWarning, match="The demand has times, and its mean is used"):
        ds.evaluate(static := ds.Problem(network), replace(static.plan(), flows=static.usual_flows))
    table.write_text(table.read_text() + "\nW,E,26100,5")
    with pytest.raises(
        ds.InputError, match=r"row 5: duplicate OD pair and start_s, first given at .*row 3"
    ):
        ds.load_network(crossroads)


def test_a_count_sheet_gives_each_quarter_its_own_counts():
    network = ds.load_network(**dict(ds.load_config("arterial.yaml").network))
    with pytest.warns(ds.InputWarning, match="1 missing counts take their turn's mean"):
        demand = demand_of(network)
    turn = network.arcs_of_movements([tuple(map(network.links.ids.index, ("W_1", "1_2")))])
    eastbound = [flows.on_arcs(network.n_arcs)[turn].item() / 4 for flows in demand.given]
    # The sheet's own first rows. Neighbouring counts disagree a little, so the fit is not exact.
    assert len(eastbound) == 8 and eastbound[:5] == pytest.approx(
        [180, 189, 276, 271, 301], rel=0.1
    )


def test_counts_beyond_a_gap_are_named(tmp_path):
    lines = (locate("arterial") / "counts.csv").read_text().splitlines()
    (tmp_path / "counts.csv").write_text("\n".join(x for x in lines if '"0700",1,' not in x))
    network = ds.load_network("arterial", counts=tmp_path / "counts.csv", count_window="7:00-9:00")
    assert "Only the counts from 07:15 to 09:00 are used" in network.departures.caveats[0]


@given(
    st.lists(st.integers(30, 120), min_size=2, max_size=6),
    st.integers(20, 900),
    st.integers(0, 9999),
)
def test_timings_change_as_a_cycle_ends(cycles_s, interval_s, clock_s):
    problem = toy(cycle_s=(30, 120))
    plan = ds.DynamicPlan([problem.plan(0.5, cycle_s) for cycle_s in cycles_s], interval_s)
    switch_s, begins_s = (times[:, 0] for times in changes_s(problem.rules, plan, clock_s))
    for i in range(1, len(cycles_s)):
        assert np.isnan(switch_s[i]) == (cycles_s[i] == cycles_s[i - 1])
        if not np.isnan(switch_s[i]):
            assert (switch_s[i] - begins_s[i - 1]) % cycles_s[i - 1] == 0 and begins_s[
                i
            ] == switch_s[i]
            due_s = max(clock_s + i * interval_s, np.nanmax(switch_s[:i]) + 1)
            assert due_s <= switch_s[i] < due_s + cycles_s[i - 1]


def test_a_group_may_change_only_its_greens():
    problem = toy(cycle_s=(30, 120))
    first, other_greens, other_cycle = (
        replace(problem.plan(*timings), offset_s=np.array([5.0]))
        for timings in ((0.5, 60), (0.7, 60), (0.5, 80))
    )
    check_changes(problem.rules, [first, other_greens])
    with pytest.raises(ds.InputError, match="is coordinated, so it needs the same cycle_s"):
        check_changes(problem.rules, [first, other_cycle])


@pytest.fixture(scope="module")
def net(tmp_path_factory):
    return towns.build(tmp_path_factory.mktemp("town"))


def program(name, *phases):
    listed = "".join(f'<phase duration="{seconds}" state="{state}"/>' for seconds, state in phases)
    return f'<tlLogic id="C" programID="{name}" type="static">{listed}</tlLogic>'


def test_a_crossing_that_spans_a_change_is_checked(tmp_path, net):
    """Each interval gives it 30 s, from its last phase and its first. The change gives it 10 s."""
    phases = (15, "GGrr"), (3, "yyrr"), (30, "rrGG"), (3, "rryy"), (15, "GGrr")
    flow = '<flow id="f" from="GA" to="EF" number="9"/><flow id="g" from="NC" to="CS" number="9"/>'
    network = ds.load_network(towns.scenario(tmp_path, net, flow, program("p", *phases)))
    crossing = ds.network.junctions.Crossing(20.0, (0, 2))
    problem = ds.Problem(
        replace(network, junctions=(replace(network.junctions[0], crossings=(crossing,)),))
    )
    early, late = (
        replace(problem.current_plan(), green_s=np.array(g)) for g in ([25.0, 30, 5], [5.0, 30, 25])
    )

    def faults(*timings):
        return [
            f.text
            for f in faults_through_time(problem.conflicts, problem.rules, timings, None)
            if f.is_new
        ]

    assert faults(early) == faults(late) == faults(late, early) == []
    assert ["get 10 s for a crossing" in text for text in faults(early, late)] == [True]


TRIPS = (
    '<flow id="west" from="GA" to="EF" begin="600" end="1500" vehsPerHour="1000"/>'
    '<flow id="north" from="NC" to="CS" begin="600" end="2400" period="exp(0.05)"/>'
    '<flow id="late" from="NC" to="CS" begin="1500" end="2400" number="200"/>'
)
WINDOW = '<begin value="600"/><end value="2400"/>'


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The demand is uneven")
def test_sumo_runs_the_switches_safely_and_they_read_back(tmp_path, net):
    path = towns.scenario(tmp_path, net, TRIPS, options=WINDOW)
    problem = ds.Problem(ds.load_network(path), dynamics=FROM_INPUT)
    demand = TimedDemand(problem)
    assert demand.by_interval(demand.volume).sum(1) == pytest.approx([1180, 980])
    solution = ds.solve(problem, ds.Solver(starts=1, max_steps=96))
    first, second = (plan.green_s for plan in solution.plan.intervals)
    assert (first[0] > first[1]) != (second[0] > second[1]), "the green follows the traffic"
    ds.save(solution, tmp_path / "run")

    signals = (tmp_path / "run" / "signals.add.xml").read_text().partition("<additional>")[2]
    signals = signals.replace("</additional>", "")
    log = '<timedEvent type="SaveTLSStates" source="C" dest="states.xml"/>'
    options = {"route-files": "run/routes.rou.xml", "tripinfo-output": "trips.xml", "end": 4000}
    run_program(
        "sumo",
        {"configuration-file": towns.scenario(tmp_path, net, TRIPS, signals + log, WINDOW)}
        | options,
        tmp_path,
    )
    states = [state.get("state") for state in ET.parse(tmp_path / "states.xml").iter("tlsState")]
    lengths = [(state, len(list(seconds))) for state, seconds in groupby(states)][1:-1]
    assert {length for state, length in lengths if "y" in state} == {3}
    assert {length for state, length in lengths if "y" not in state} == {*first, *second}
    names = [trip.get("id") for trip in ET.parse(tmp_path / "trips.xml").iter("tripinfo")]
    assert sum(name.startswith(("west", "late")) for name in names) == 250 + 200

    switched = ds.Problem(ds.load_network(path), dynamics=FROM_INPUT)
    read = todays_plan(TimedDemand(switched))
    assert np.array_equal([plan.green_s for plan in read.intervals], [first, second])
    # Even splits replace the scenario's own switches, and are worse, in SUMO and in the model.
    today, even = ds.simulate(replace(switched, routes="given"), switched.plan(0.5, 90), [1])
    assert (
        today.delay_s[0] < 0.7 * even.delay_s[0] and today.model_delay_s < 0.7 * even.model_delay_s
    )
    assert today.model_trip_time_s == pytest.approx(today.trip_time_s[0], rel=0.15)
