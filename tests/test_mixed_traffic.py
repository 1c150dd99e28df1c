from dataclasses import replace
from pathlib import Path

import jax
import numpy as np
import pytest
from helpers import diamond, rows, summary, toy
from scipy.sparse.csgraph import dijkstra

import diffsignal as ds
from diffsignal.model.limits import timing_of
from diffsignal.model.loading import Detours
from diffsignal.solvers.descent import lagrangian
from diffsignal.solvers.equilibrium import adjoint, settle
from diffsignal.solvers.lagrangian import Multipliers
from diffsignal.solvers.reduction import reduce_problem

FEW = ds.Solver(starts=8)
EXACT = ds.Solver(starts=1, tolerance=1e-8)


def test_braess():
    network = ds.build_network(
        from_node=[1, 1, 3, 3, 4], to_node=[3, 4, 2, 4, 2], capacity=1, beta=1, demand=[(1, 2, 6)],
        free_time_s=[1e-8, 50, 50, 10, 1e-8], alpha=[1e9, 0.02, 0.02, 0.1, 1e9],
    )  # fmt: skip
    totals = [ds.solve(ds.Problem(network, automated_share=s)).objective_h for s in (0, 1)]
    assert 3600 * np.array(totals) == pytest.approx([552, 498], rel=1e-5)


def test_sioux_falls_from_the_command_line(cli):
    """Drivers may leave the efficient routes, and their gap is recomputed from the files."""
    settings = "routes.method=efficient", "solver.starts=8", "network.demand_scale=1.5"
    code, out, _ = cli(
        "train", "--config", "siouxfalls.yaml", "fleet.automated_share=0.25", *settings
    )
    folder, network = Path("runs/siouxfalls"), ds.load_network("siouxfalls")
    result = summary(folder)
    assert code == 0 and result["converged"] and "Current practice" in out

    time = np.array(
        [float(r["running_time_s"]) + float(r["delay_s"]) for r in rows(folder / "links.csv")]
    )
    matrix = np.zeros((24, 24))
    matrix[network.links.tail, network.links.head] = time
    quickest, routes = dijkstra(matrix), rows(folder / "routes.csv")
    flow, taken = (np.array([float(r[name]) for r in routes]) for name in ("flow", "travel_time_s"))
    least = np.array([quickest[int(r["origin"]) - 1, int(r["destination"]) - 1] for r in routes])
    human = np.array([r["class"] == "human" for r in routes])
    assert flow[human].sum() == pytest.approx(0.75 * flow.sum())
    assert 1 - flow[human] @ least[human] / (flow[human] @ taken[human]) <= 1e-5
    slower = np.average((taken / least - 1)[~human], weights=flow[~human])
    assert result["fairness"]["mean_percent"] == pytest.approx(100 * slower)

    versus = result["comparison"]
    assert versus["baseline_h"] == pytest.approx(4274.8, rel=2e-3)
    saving = versus["signals_saving_h"] + versus["routing_saving_h"]
    assert saving == pytest.approx(versus["baseline_h"] - result["total_travel_time_h"])
    assert (
        cli("sensitivities", folder)[0] == 0
        and len(rows(folder / "sensitivities.csv")) == 56 + 76 + 41
    )
    assert (
        cli("report", folder)[0] == 0
        and "Saving on current" in (folder / "report.html").read_text()
    )


def test_signal_design_under_equilibrium_on_sioux_falls():
    problem = ds.Problem(ds.load_network("siouxfalls"), automated_share=0)
    assert ds.solve(problem, FEW).total_travel_time_h <= 2325.8


def test_control_never_hurts_and_existing_timings_can_be_the_baseline():
    solutions = [ds.solve(replace(toy(1400), automated_share=s), FEW) for s in (0, 0.5, 1)]
    none, half, full = (solution.total_travel_time_h for solution in solutions)
    assert none > half >= full * (1 - 1e-6)
    today = toy().plan(0.5)
    costed = ds.evaluate(solutions[0].problem, today)
    assert ds.compare(solutions[1], today).comparison.baseline_h == pytest.approx(
        costed.total_travel_time_h, rel=1e-5
    )
    # Under other demand the fleet keeps its shares, and the drivers settle again.
    busier = ds.evaluate(replace(toy(1500), automated_share=0.5), solutions[1].plan)
    assert busier.human_gap < 1e-5 and busier.flows.automated.sum() == pytest.approx(750)


def twins(demand=(1000, 200), capacity=1500, flow=1700):
    """Two pairs that share a choice, so route flows are not unique, and constant-cost twins."""
    return ds.build_network(
        from_node=[1, 5, 2, 2, 3, 4, 4],
        to_node=[2, 2, 4, 3, 4, 6, 6],
        free_time_s=[10, 10, 40, 20, 15, 5, 5],
        capacity=[1, 1, capacity, 1200, 1, 1, 1],
        alpha=[0, 0, 1, 1, 0, 0, 0],
        demand=[(1, 6, demand[0]), (5, 6, demand[1])],
        signals=[(3, "J", 1, flow), (5, "J", 2, 1700)],
    )


@pytest.mark.parametrize("network", [twins(), diamond(3, 2.0)], ids=["twins", "diamond"])
def test_the_implicit_gradient_matches_differences_of_settled_totals(x64, network):
    problem = ds.Problem(network, routes="all", automated_share=0.1)
    reduced = reduce_problem(problem.unlimited(), problem.plan(), ()).problem
    model, routes = reduced.model(), reduced.route_set
    chosen = Detours(routes, reduced.network.demand, np.zeros(len(routes)), network.n_arcs).choices
    shares, timing = (
        1 / np.bincount(routes.pair)[routes.pair][chosen],
        timing_of(problem.plan(0.45), problem.limits),
    )
    held = jax.tree.map(lambda leaf: leaf[0], Multipliers.initial(1, len(network.groups)))

    @jax.jit
    def settled(shares, timing):
        shares, gap = settle(model, shares, timing, 1e-14, 5000)
        return shares, model.objective(model.traffic(model.loading.flows(shares), timing)), gap

    shares, _, gap = settled(shares, timing)
    assert gap < 1e-12

    def value(shift, shares, timing):
        return lagrangian(model, held, shift, model.loading.flows(shares), timing)[0]

    prices = jax.grad(lambda f: model.objective(model.traffic(f, timing)))(
        model.loading.flows(shares)
    )
    shift, _ = adjoint(model, shares, timing, prices, 0 * shares, 200)
    random = np.random.default_rng(0)
    nudge = random.normal(size=len(shares)) * (1 - model.loading.human)
    nudge -= (
        np.bincount(routes.pair[chosen], nudge)[routes.pair[chosen]]
        / np.bincount(routes.pair)[routes.pair[chosen]]
    )
    direction = nudge, jax.tree.map(lambda leaf: leaf * random.normal(size=leaf.shape), timing)
    ahead, behind = (
        settled(*jax.tree.map(lambda x, d, h=h: x + h * d, (shares, timing), direction))[1]
        for h in (1e-5, -1e-5)
    )
    implicit, naive = (
        float(jax.jvp(lambda *p, w=w: value(w, *p), (shares, timing), direction)[1])
        for w in (shift, None)
    )
    assert implicit == pytest.approx(float(ahead - behind) / 2e-5, rel=1e-4)
    assert naive != pytest.approx(implicit, rel=1e-3)


@pytest.mark.parametrize(("share", "limit"), [(1, 1.2), (1, 0.708), (0, None)])
def test_sensitivities_match_differences_of_solved_problems(share, limit):
    limits = ds.SignalLimits(green_share=[0.3, 0.55], max_saturation=limit)

    def solved(plans=(), **changes):
        problem = ds.Problem(twins(**changes), limits, automated_share=share)
        return ds.solve(problem, EXACT.replace(initial_plans=plans))

    base = solved()
    assert base.limit_price.any() == (limit == 0.708)
    slope = {(r["kind"], r["item"]): r["hours_per_unit"] for r in ds.sensitivities(base)}
    changes = {
        ("demand", "5 -> 6"): lambda h: {"demand": (1000, 200 + h)},
        ("capacity", "link 3"): lambda h: {"capacity": 1500 + h},
        ("saturation_flow", "link 3"): lambda h: {"flow": 1700 + h},
    }
    for key, change in changes.items():
        ahead, behind = (solved([base.plan], **change(h)).objective_h for h in (1, -1))
        assert slope[key] == pytest.approx((ahead - behind) / 2, rel=2e-3)
