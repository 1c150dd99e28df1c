"""The time-dependent model: against a lower bound, against the clock, and against SUMO.

    python experiments/benchmark_dynamic.py DATA [PART ...]

The parts are the functions in HEADERS. DATA is as in benchmark_sumo.py, and also holds tntp/Anaheim
and signals/Anaheim.csv.
"""

import sys
import time
import warnings
from dataclasses import replace
from pathlib import Path

import jax
import numpy as np
from harness import city, command, print_machine, print_table
from linear_programme import lower_bound_h
from scenarios import FRESH_SEEDS, mean_change, public, runs_of, spread

import diffsignal as ds
from diffsignal.app.runs import problem_of

PEAK = problem_of(ds.load_config("peak.yaml"))
# Anaheim's own demand is already a peak hour's.
ANAHEIM_PROFILE = [0.4, 0.6, 0.9, 1, 0.9, 0.7, 0.5, 0.3]


def no_wait(flow, saturation_flow, green_s, cycle_s):
    return 0 * flow


def beside_the_bound(name, problem):
    """The wait within a cycle is left out of both."""
    solution = ds.solve(replace(problem, delay=no_wait))
    step_s, hours = solution.measures.step_s, solution.total_travel_time_h
    bound_h = lower_bound_h(problem, step_s, solution.summary()["empty_after_s"] + 900)
    return name, f"{step_s:.3g}", f"{hours:,.2f}", f"{bound_h:,.2f}", mean_change([hours / bound_h])


def one_destination(seed):
    """A 3 by 3 grid of one-way streets, with three origins and a signal wherever two meet."""
    random = np.random.default_rng(seed)
    ends = [(n, n + 1) for n in range(9) if n % 3 < 2] + [(n, n + 3) for n in range(6)]
    meeting = [
        (i, head, 1 + (head - tail > 1))
        for i, (tail, head) in enumerate(ends, 1)
        if head in (4, 5, 7)
    ]
    return ds.build_network(
        from_node=[tail for tail, _ in ends],
        to_node=[head for _, head in ends],
        free_time_s=random.uniform(60, 240, len(ends)),
        capacity=random.choice([1200, 1800, 2400], len(ends)),
        signals=[(*approach, 1800) for approach in meeting],
        demand=[(origin, 8, random.uniform(300, 600)) for origin in (0, 1, 3)],
    )


def bound(_):
    networks = {"small": ds.load_network("small")}
    networks["A random grid with one destination"] = one_destination(0)
    for name, network in networks.items():
        # At the default step, the programme of the small network takes many minutes.
        dynamics = PEAK.dynamics.replace(step_s=30)
        yield beside_the_bound(name, ds.Problem(network, dynamics=dynamics))


def peak(_):
    yield beside_the_bound("Sioux Falls", replace(PEAK, dynamics=PEAK.dynamics.replace(step_s=60)))


def steps(data):
    cologne = ds.Problem(ds.load_network(public(data)["cologne8"]), routes="given")
    cases = {
        "The Sioux Falls peak, trained": (PEAK, ds.solve(PEAK).plan, (60, 30, 15)),
        "cologne8 today, with real greens": (
            replace(cologne, dynamics=ds.Dynamics(profile="input")), cologne.current_plan(),
            (2, 1, 0.5),
        ),
    }  # fmt: skip
    for name, (problem, plan, steps_s) in cases.items():
        problems = (replace(problem, dynamics=problem.dynamics.replace(step_s=s)) for s in steps_s)
        hours = [f"{ds.evaluate(one, plan).total_travel_time_h:,.2f}" for one in problems]
        yield name, ", ".join(map(str, steps_s)), ", ".join(hours)


def times(data):
    cases = {
        "The Sioux Falls peak": ["--config", "peak.yaml"],
        "The same, with half the drivers human": [
            "--config",
            "peak.yaml",
            "fleet.automated_share=0.5",
        ],
        "Anaheim, 8 intervals": [*city(data, "Anaheim"), f"dynamics.profile={ANAHEIM_PROFILE}"],
    }
    for name, arguments in cases.items():
        run = command(*arguments)
        static_h, gap = run.summary["static_plan_h"], run.summary["human_relative_gap"]
        hours = (
            f"{static_h:,.0f}" if static_h else "gridlock",
            f"{run.summary['total_travel_time_h']:,.0f}",
        )
        yield name, *hours, f"{gap:.1e}" if gap else "", f"{run.seconds:.0f}", f"{run.peak_gib:.1f}"


def horizon(_):
    plan = ds.solve(ds.Problem(PEAK.network.scaled(2)).unlimited()).plan
    for n_peaks in (1, 4, 16):
        profile = [*PEAK.dynamics.profile, *[0.5] * 4] * n_peaks
        problem = replace(PEAK, dynamics=PEAK.dynamics.replace(profile=profile))
        with jax.enable_x64(True):
            model = ds.differentiable(ds.evaluate(problem, plan))
            gradient = jax.jit(jax.grad(model.cost)).lower(model.parameters).compile()
            seconds = []
            for _ in range(10):
                began = time.perf_counter()
                jax.block_until_ready(gradient(model.parameters))
                seconds.append(time.perf_counter() - began)
        n_steps = model.model.n_slices * model.model.steps_per_slice
        mib = gradient.memory_analysis().temp_size_in_bytes / 2**20
        yield n_steps, f"{1000 * np.median(seconds):.0f}", f"{mib:.0f}"


def predictions(data):
    for name, path in public(data).items():
        for scale in (0.8, 1, 1.2):
            static = ds.Problem(ds.load_network(path, demand_scale=scale), routes="given")
            runs, today = runs_of(static, None), static.current_plan()
            sumo_s = np.mean([run.trip_time_s for run in runs])
            dynamic = ds.evaluate(replace(static, dynamics=ds.Dynamics(profile="input")), today)
            dynamic_s = 3600 * dynamic.total_travel_time_h / dynamic.measures.trips
            static_s = (
                3600
                * ds.evaluate(static, today).total_travel_time_h
                / static.network.demand.volume.sum()
            )
            errors = (mean_change([model_s / sumo_s]) for model_s in (dynamic_s, static_s))
            yield (
                name,
                scale,
                f"{sumo_s:.1f}",
                f"{np.mean([run.teleports for run in runs]):.1f}",
                *errors,
            )


def plans(data):
    ratios = []
    for name, path in public(data).items():
        network, dynamics = ds.load_network(path), ds.Dynamics(profile="input")
        solution = ds.solve(problem := ds.Problem(network, routes="given", dynamics=dynamics))
        today, new = ds.simulate(problem, solution.plan, FRESH_SEEDS)
        ratios.append(np.mean(new.delay_s) / np.mean(today.delay_s))
        teleports = f"{np.mean(today.teleports):.1f} → {np.mean(new.teleports):.1f}"
        seconds = f"{solution.run['elapsed_s']['solve']:.0f}"
        yield (
            name,
            spread(today.delay_s),
            spread(new.delay_s),
            mean_change(ratios[-1:]),
            teleports,
            seconds,
        )
    yield "Geometric mean", "", "", mean_change(ratios), "", ""


BESIDE_THE_BOUND = "Network", "Step, s", "Trained, h", "Bound, h", "Above it"
HEADERS = {
    bound: BESIDE_THE_BOUND,
    peak: BESIDE_THE_BOUND,
    steps: ("Plan", "Steps, s", "Hours"),
    times: (
        "Cold command",
        "Static optimum, h",
        "Trained, h",
        "Drivers' gap",
        "Seconds",
        "Peak GiB",
    ),
    horizon: ("Steps", "A gradient, ms", "Its memory, MiB"),
    predictions: (
        "Scenario",
        "Demand",
        "Trip time in SUMO, s",
        "Teleports",
        "With dynamics",
        "Static",
    ),
    plans: ("Scenario", "Today, s", "Trained, s", "Change", "Teleports", "Training, s"),
}

if __name__ == "__main__":
    warnings.simplefilter("ignore", ds.InputWarning)
    print_machine()
    for part, header in HEADERS.items():
        if part.__name__ in sys.argv[2:] or not sys.argv[2:]:
            print_table(header, part(Path(sys.argv[1]).resolve()))
