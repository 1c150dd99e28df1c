"""Multi-start on Sioux Falls' efficient routes, beside IPOPT with exact Hessians.

python experiments/benchmark_ipopt.py
"""

import tempfile
import time

import casadi
import numpy as np
from harness import command, print_machine, print_table

import diffsignal as ds

REPEATS = 5


def ipopt_solver(problem, tolerance):
    """A function from a random generator to the hours of one start.

    Link flows are variables, which keeps the Hessian sparse and is IPOPT's best formulation here.
    """
    network, routes, links = problem.network, problem.route_set, problem.network.links
    n_junctions, volume = len(network.junctions), network.demand.volume
    sizes = {
        "share": len(routes),
        "load": network.n_links,
        "split": n_junctions,
        "cycle": n_junctions,
    }
    share, load, split, cycle = (casadi.SX.sym(name, size) for name, size in sizes.items())
    flow = load * links.capacity
    total = casadi.dot(flow, links.free_time_s * (1 + load**4))
    saturations = []
    for j, junction in enumerate(network.junctions):
        for group in junction.groups:
            (stream,) = group.streams
            u = split[j] if stream.greens[0].phase == 0 else 1 - split[j]
            capacity = u * group.saturation_flow
            x = flow[stream.link] / capacity
            delay = 0.5 * cycle[j] * (1 - u) ** 2 / (1 - casadi.fmin(1, x) * u)
            delay += 900 * (x - 1 + casadi.sqrt((x - 1) ** 2 + 4 * x / capacity))
            total += flow[stream.link] * delay
            saturations.append(flow[stream.link] / group.saturation_flow - 1.2 * u)
    usage = np.stack(
        [np.bincount(routes[r], minlength=network.n_links) for r in range(len(routes))], 1
    )
    usage = usage * volume[routes.pair] / links.capacity[:, None]
    pairs = np.eye(len(volume))[:, routes.pair]
    equal = [
        casadi.sparsify(casadi.DM(usage)) @ share - load,
        casadi.sparsify(casadi.DM(pairs)) @ share - 1,
    ]
    programme = {
        "x": casadi.vertcat(share, load, split, cycle),
        "f": total / 3600,
        "g": casadi.vertcat(*equal, *saturations),
    }
    options = {"print_level": 0, "sb": "yes", "tol": tolerance}
    solver = casadi.nlpsol("ipopt", "ipopt", programme, {"ipopt": options, "print_time": False})
    lower, upper = (
        np.repeat(b, list(sizes.values())) for b in ([0, 0, 0.2, 30], [1, np.inf, 0.8, 120])
    )
    floor = np.repeat([0, -np.inf], [network.n_links + len(volume), len(saturations)])

    def run(random):
        weights = random.exponential(size=len(routes))
        weights /= (pairs @ weights)[routes.pair]
        timings = random.uniform([[0.2], [30]], [[0.8], [120]], (2, n_junctions)).ravel()
        start = np.concatenate([weights, usage @ weights, timings])
        return float(solver(x0=start, lbx=lower, ubx=upper, lbg=floor, ubg=0)["f"])

    return run


def timed(function):
    wall, cpu = time.perf_counter(), time.process_time()
    hours = np.asarray(function())
    return 1e3 * (time.process_time() - cpu) / len(hours), time.perf_counter() - wall, hours


def per_start(problem):
    random = np.random.default_rng(0)
    contenders = {}
    for tolerance in (1e-6, 1e-4):
        ipopt = ipopt_solver(problem, tolerance)
        solver = ds.Solver(starts=1024, restarts=0, tolerance=tolerance)
        ds.solve(problem, solver)
        contenders[f"IPOPT, tol {tolerance:g}"] = lambda f=ipopt: [f(random) for _ in range(16)]
        contenders[f"diffsignal, gap {tolerance:g}"] = lambda s=solver: (
            ds.solve(problem, s).starts.objective_h
        )
    # Interleaved, so that a busy machine slows all alike.
    rounds = [{name: timed(run) for name, run in contenders.items()} for _ in range(REPEATS)]
    best = min(hours.min() for results in rounds for _, _, hours in results.values())
    cpu_ms = {name: np.median([results[name][0] for results in rounds]) for name in contenders}
    for position, name in enumerate(contenders):
        hours = np.concatenate([results[name][2] for results in rounds])
        peer = list(contenders)[position // 2 * 2]
        near = np.mean(hours <= best * 1.0001)
        yield (
            name,
            f"{cpu_ms[name]:.2f}",
            f"{cpu_ms[peer] / cpu_ms[name]:.1f}",
            f"{near:.0%}",
            f"{hours.min():.3f}",
        )


def whole_commands(problem):
    _, seconds, _ = timed(lambda: [ipopt_solver(problem, 1e-6)(np.random.default_rng(0))])
    yield "IPOPT, building the model and 1 start, in process", f"{seconds:.1f}", ""
    case = "--config", "siouxfalls.yaml", "routes.method=efficient", "solver.restarts=0"
    with tempfile.TemporaryDirectory() as cache:
        for label, starts in [("cold", 512), ("cached", 512), ("cached", 8192)]:
            run = command(*case, f"solver.starts={starts}", cache=cache)
            yield (
                f"diffsignal, {starts:,} starts, {label}",
                f"{run.seconds:.1f}",
                f"{run.peak_gib:.2f}",
            )


if __name__ == "__main__":
    print_machine()
    sioux_falls = ds.Problem(ds.load_network("siouxfalls"), routes="efficient")
    header = ["Solver", "CPU ms a start", "Times faster", "Within 0.01 %", "Best, h"]
    print_table(header, per_start(sioux_falls))
    print_table(["Whole command", "Seconds", "Peak GiB"], whole_commands(sioux_falls))
