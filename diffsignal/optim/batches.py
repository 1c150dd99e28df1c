"""Many starts in batches of one size, spread over all cores and devices."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import jax
import numpy as np

from diffsignal.core.arrays import Bools, Ints
from diffsignal.core.compilation import Program
from diffsignal.core.compiler_options import Effort
from diffsignal.core.devices import usable_devices
from diffsignal.core.machine import usable_cores
from diffsignal.optim.lagrangian import Multipliers
from diffsignal.optim.method import Method
from diffsignal.optim.rounds import advance, begin
from diffsignal.optim.state import Budget, Start
from diffsignal.optim.task import Task, Variables

# Sizes count array elements, as `Hints.size` does. This many stay in a CPU core's cache.
_CPU_ELEMENTS = 100_000
_LARGEST_CPU_BATCH = 64
# With fewer batches running than this, two cores have nothing to gain by regrouping.
_LEAST_BATCHES_TO_REGROUP = 3
# An accelerator gives this share of its memory to a batch, at about this many bytes an element.
_MEMORY_SHARE, _ELEMENT_BYTES = 0.25, 400
_LARGEST_ACCELERATOR_BATCH = 16_384
# With less work than this, optimising the compiled code takes longer than it saves.
_LIGHT_ELEMENTS = 25_000
# A narrower batch gains nothing on a CPU, and only a wide one gains by the compiler's full effort.
_NARROWEST_CPU_BATCH, _WIDE_BATCH = 4, 32
# A step with an inner equilibrium costs about as much as this many plain ones.
_EQUILIBRIUM_FACTOR = 10
# What the host holds at once, which caps its memory however many starts there are in all.
_HOST_ELEMENTS, _HOST_STARTS = 3_000_000, 1024


def accelerator_room(device: Any) -> float | None:
    """The array elements that a batch on an accelerator may hold. None for a CPU."""
    if device.platform == "cpu":
        return None
    memory = (device.memory_stats() or {}).get("bytes_limit", 8 << 30)
    return _MEMORY_SHARE * memory / _ELEMENT_BYTES


def starts_in_memory(size: int) -> int:
    """How many starts of this size to hold at once."""
    devices = usable_devices()
    if room := accelerator_room(devices[0]):
        fitting = min(room, 10 * _HOST_ELEMENTS) / size
        return len(devices) * int(np.clip(fitting, 2, _LARGEST_ACCELERATOR_BATCH))
    return int(np.clip(_HOST_ELEMENTS / size, 2, _HOST_STARTS))


def batch_size(size: int, n_starts: int, room: float | None, n_devices: int) -> int:
    """The starts that step at once, if each has `size` elements. `room` is `accelerator_room`.

    It is a power of two, so that similar tasks share compiled code.
    """
    if room is None:
        # Restarts come a sixteenth of the starts at a time, and should fill a batch.
        n_batches = 8 if n_starts < 128 else 16
        most = min(_LARGEST_CPU_BATCH, _CPU_ELEMENTS / size, n_starts / n_batches)
        most = most if most >= _NARROWEST_CPU_BATCH else 1
    else:
        most = min(_LARGEST_ACCELERATOR_BATCH, room / size, 2 * n_starts / n_devices - 1)
    return 2 ** int(np.log2(max(most, 1)))


def _effort_for(task: Task, n_starts: int, n_in_batch: int) -> Effort:
    """How hard to optimise the compiled descent.

    That changes the last digits of a result, so it must not depend on what has run before.
    """
    work = task.hints.size * n_starts * (1 if task.equilibrium is None else _EQUILIBRIUM_FACTOR)
    if work <= _LIGHT_ELEMENTS and not task.hints.vectorised:
        return "none"
    return "full" if n_in_batch >= _WIDE_BATCH else "some"


class Batches:
    """Starts on their devices. Arguments and results are NumPy, with a row for each start."""

    def __init__(self, method: Method, task: Task, n_starts: int, x64: bool) -> None:
        """`n_starts` counts all starts of a search, so that they all share compiled code."""
        self._method, self._x64, self._devices = method, x64, usable_devices()
        room, hints = accelerator_room(self._devices[0]), task.hints
        self._n_threads = max(len(self._devices), 1 if room else usable_cores())
        # Each start's equilibrium takes its own number of steps, and a batch waits for the slowest.
        unbatched = (hints.vectorised or task.equilibrium is not None) and not room
        self._size = 1 if unbatched else batch_size(hints.size, n_starts, room, len(self._devices))
        # An idle start costs an accelerator less than it would to move it.
        self._regroups = not room
        self._effort = _effort_for(task, n_starts, self._size)
        with jax.enable_x64(x64):
            self._tasks = [jax.device_put(task, device) for device in self._devices]
        self._batches: list[Start] = []
        self._numbers: Ints = np.zeros((0, self._size), int)
        """The starts in each batch. Numbers from `_count` up are copies that fill the last."""
        self._count = 0

    def begin(self, variables: Variables, multipliers: Multipliers) -> None:
        """Put these starts on the devices."""
        self._count = len(multipliers.value)
        self._numbers = np.arange(self._count + -self._count % self._size).reshape(-1, self._size)
        self._batches = [
            self._call(begin, "none", batch, *self._rows_of(batch, (variables, multipliers)))
            for batch in range(len(self._numbers))
        ]

    def advance(self, budget: Budget) -> None:
        """Run a round.

        A batch takes as long as its slowest start. So while there are batches to spare, each pauses
        once half of its starts are done, and those that are left are put together.
        """
        is_copy = self._numbers >= self._count
        running = ~is_copy & (budget.max_steps[self._numbers.clip(max=self._count - 1)] > 0)
        no_steps = np.zeros(self._size, int)
        self._batches = [
            batch._replace(done=~is_running, steps=no_steps)
            for batch, is_running in zip(self._batches, running, strict=True)
        ]

        def advance_batch(n_left: int, batch: int) -> None:
            budgets = self._rows_of(batch, budget)
            starts = self._call(advance, self._effort, batch, self._batches[batch], budgets, n_left)
            # A call returns at once. This waits, which keeps each thread to one batch at a time.
            done, steps = jax.device_get((starts.done, starts.steps))
            self._batches[batch], running[batch] = starts, ~done & (steps < budgets.max_steps)

        while running.any():
            if self._regroups:
                self._regroup(running)
            active = np.flatnonzero(running.any(1))
            pauses = self._regroups and len(active) >= _LEAST_BATCHES_TO_REGROUP
            n_left = self._size // 2 if pauses else 0
            self._in_threads(partial(advance_batch, n_left), active)

    def fetch(self, part: Callable[[Start], Any]) -> Any:
        """This `part` of every start."""
        order = np.argsort(self._numbers.ravel())[: self._count]
        parts = jax.device_get([part(batch) for batch in self._batches])

        def as_rows(*batches: np.ndarray) -> np.ndarray:
            return np.concatenate([np.moveaxis(batch, -1, 0) for batch in batches])[order]

        return jax.tree.map(as_rows, *parts)

    def _regroup(self, running: Bools) -> None:
        """Put the running starts together, if half are idle. `running` moves with them."""
        active = np.flatnonzero(running.any(1))
        if len(active) == 1 or running.sum() > self._size * len(active) / 2:
            return
        order = np.argsort(~running[active].ravel(), kind="stable").reshape(-1, self._size)
        batches = jax.device_get([self._batches[batch] for batch in active])
        joined = jax.tree.map(lambda *leaves: np.concatenate(leaves, -1), *batches)
        for batch, columns in zip(active, order, strict=True):
            self._batches[batch] = jax.tree.map(partial(np.take, indices=columns, axis=-1), joined)
        for by_batch in self._numbers, running:
            by_batch[active] = by_batch[active].ravel()[order]

    def _rows_of(self, batch: int, by_start: Any) -> Any:
        """The rows of a batch's starts, with their axis last."""
        rows = self._numbers[batch].clip(max=self._count - 1)
        return jax.tree.map(lambda leaf: np.moveaxis(leaf[rows], 0, -1), by_start)

    def _call(self, program: Program, effort: Effort, batch: int, *arguments: Any) -> Start:
        place = batch % len(self._devices)
        task, device = self._tasks[place], self._devices[place]
        with jax.enable_x64(self._x64):  # Threads do not inherit it.
            return program(self._method, task, *arguments, device=device, effort=effort)

    def _in_threads(self, function: Callable[[int], None], batches: Ints) -> None:
        if len(batches) == 1:
            function(batches[0])
            return
        with ThreadPoolExecutor(self._n_threads) as threads:
            list(threads.map(function, batches))  # Raises what any call did.
