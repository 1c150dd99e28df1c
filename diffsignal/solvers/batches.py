"""Running the compiled descent on many starts: fixed-size batches, over all cores and devices."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from diffsignal.arrays import Floats, Ints
from diffsignal.model.traffic import Controls, Model
from diffsignal.solvers.descent import Method, Round, State, advance, begin
from diffsignal.solvers.lagrangian import Multipliers

# A batch has about this many cells: few enough for a core's cache, or enough to fill a GPU.
_CPU_CELLS, _CPU_STARTS = 100_000, 64
_GPU_CELLS, _GPU_STARTS = 50_000_000, 1024


def take(tree: Any, rows: Ints | slice | int) -> Any:
    return jax.tree.map(lambda leaf: leaf[rows], tree)


def put(tree: Any, rows: Ints | int, values: Any) -> None:
    for leaf, value in zip(jax.tree.leaves(tree), jax.tree.leaves(values), strict=True):
        leaf[rows] = value


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class Batches:
    """The model on every local device. Arguments and results are NumPy, with a row a start."""

    def __init__(self, method: Method, model: Model, n_starts: int, precision: str) -> None:
        self._method, self._precision = method, precision
        self._devices = devices = jax.local_devices()
        on_cpu = devices[0].platform == "cpu"
        self._workers = max(len(devices), usable_cores() if on_cpu else 1)
        cells, most = (_CPU_CELLS, _CPU_STARTS) if on_cpu else (_GPU_CELLS, _GPU_STARTS)
        size = len(model.loading.entry_sign) + len(model.loading.demand) + len(model.roads.alpha)
        wanted = min(most, cells / size, n_starts / (8 if on_cpu else len(devices)))
        self._size = 2 ** int(np.log2(max(wanted, 1)))
        with self._context():
            self._models = [jax.device_put(model, device) for device in devices]

    def begin(self, controls: Controls, multipliers: Multipliers) -> State:
        return self._map(lambda *args: begin(self._method, *args), controls, multipliers)

    def advance(self, state: State, tolerance: Floats, age: int, steps: int) -> Round:
        def run(model: Model, state: State, tolerance: Floats, steps: int = steps) -> Round:
            return advance(self._method, model, state, tolerance, age, steps)

        # No steps, only compilation: otherwise every thread would compile for itself.
        first = np.zeros(self._size, int)
        with self._context():
            run(self._models[0], take(state, first), tolerance[first], 0)
        return self._map(run, state, tolerance)

    def _context(self) -> Any:
        return jax.enable_x64(self._precision == "float64")

    def _map(self, function: Callable[..., Any], *arguments: Any) -> Any:
        count = len(jax.tree.leaves(arguments)[0])

        def one(batch: int) -> Any:
            rows = np.arange(batch * self._size, (batch + 1) * self._size).clip(max=count - 1)
            with self._context():  # Threads do not inherit it.
                model = self._models[batch % len(self._devices)]
                return jax.tree.map(np.asarray, function(model, *take(arguments, rows)))

        with ThreadPoolExecutor(self._workers) as threads:
            parts = list(threads.map(one, range(-(-count // self._size))))
        return jax.tree.map(lambda *leaves: np.concatenate(leaves)[:count], *parts)
