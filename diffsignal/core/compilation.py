"""`jax.jit` for the package's own programs, with a cache on disk that skips tracing too.

JAX's own cache is looked up by the lowered program, so using it means tracing again, which takes
longer than most solves. Here a program is looked up by all that the trace depends on.
"""

import hashlib
import os
import pickle
import platform
import tempfile
import threading
import uuid
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache, lru_cache, update_wrapper
from importlib.metadata import version
from pathlib import Path
from typing import Any

import equinox
import jax
import jaxlib
import numpy as np
from jax.experimental import serialize_executable

from diffsignal.core.compiler_options import Effort, compile_for
from diffsignal.core.devices import usable_devices
from diffsignal.core.machine import SOURCE_DIGEST, processor

_CHECKSUM_BYTES = 32
# A loaded executable takes up to 2,000 memory maps, and Linux crashes a process that passes 65,530.
_LOADED_AT_ONCE = 16
folder: Path | None = None
"""Where programs are kept. Only commands set it, since a script may patch the package."""


@contextmanager
def kept_in(path: Path | None) -> Iterator[None]:
    global folder
    before, folder = folder, path
    try:
        yield
    finally:
        folder = before


class Program:
    """A function whose first `n_static` arguments are hashable, and the rest pytrees of arrays.

    Arguments are moved to the device, and results stay there.
    """

    def __init__(self, function: Callable[..., Any], n_static: int) -> None:
        update_wrapper(self, function)
        self.function, self._n_static = function, n_static
        self._lock = threading.Lock()
        self._on_device: dict[Any, Any] = defaultdict(
            lambda: lru_cache(_LOADED_AT_ONCE)(self._load_or_compile)
        )

    def __call__(self, *arguments: Any, device: Any = None, effort: Effort = "none") -> Any:
        """Run the program, which is compiled if these shapes and options are new."""
        static = arguments[: self._n_static]
        leaves, tree = jax.tree.flatten(arguments[self._n_static :])
        device = device or usable_devices()[0]
        leaves = [_as_argument(leaf, device) for leaf in leaves]
        if jax.config.values["jax_disable_jit"]:
            return self.function(*static, *jax.tree.unflatten(tree, jax.device_put(leaves, device)))
        shapes = tuple((leaf.shape, jax.dtypes.canonicalize_dtype(leaf.dtype)) for leaf in leaves)
        precision = jax.numpy.result_type(float)  # Part of the key, since x64 changes the trace.
        with self._lock:  # Otherwise every thread would compile for itself.
            loaded = self._on_device[device]
            executable, structure = loaded(static, tree, shapes, device, precision, effort)
        # The executable moves NumPy arrays itself, many times faster than `jax.device_put`.
        with jax.transfer_guard_host_to_device("allow"):
            return jax.tree.unflatten(structure, executable(*leaves))

    def _load_or_compile(
        self, static: tuple, tree: Any, shapes: tuple, device: Any, precision: Any, effort: Effort
    ) -> tuple:
        """An executable from leaves to leaves, and the structure of its result."""
        signature = repr((static, tree, shapes, device, precision, effort))
        path = _cache_file(self.function, signature, device)
        if path and (loaded := _load(path, device)):
            return loaded
        structures = []

        def flat(*leaves: Any) -> Any:
            result = self.function(*static, *jax.tree.unflatten(tree, leaves))
            structures.append(jax.tree.structure(result))
            return jax.tree.leaves(result)

        # A unique name misses JAX's own cache, whose executables cannot be saved again.
        flat.__name__ = self.function.__name__ + (f"_{uuid.uuid4().hex}" if path else "")
        sharding = jax.sharding.SingleDeviceSharding(device)
        inputs = [jax.ShapeDtypeStruct(shape, dtype, sharding=sharding) for shape, dtype in shapes]
        lowered = jax.jit(flat, keep_unused=True).lower(*inputs)
        executable = compile_for(device.platform, effort, lowered)
        if path:
            _store(path, executable, structures[0])
        return executable, structures[0]


def compiled(n_static: int = 0) -> Callable[[Callable[..., Any]], Program]:
    return lambda function: Program(function, n_static)


def _as_argument(leaf: Any, device: Any) -> Any:
    if not isinstance(leaf, jax.Array):
        return np.asarray(leaf)
    return leaf if leaf.sharding.device_set == {device} else jax.device_put(leaf, device)


def _cache_file(function: Callable[..., Any], arguments: str, device: Any) -> Path | None:
    """The program's file, or None if it calls a user's code, whose repr does not identify it."""
    if folder is None or " at 0x" in arguments or "UserFunction" in arguments:
        return None
    key = repr((function.__module__, function.__name__, arguments, _environment(device)))
    return folder / f"{function.__name__}-{hashlib.sha256(key.encode()).hexdigest()}.program"


@cache
def _environment(device: Any) -> tuple:
    versions = [package.__version__ for package in (jax, jaxlib, equinox, np)] + [version("optax")]
    settings = sorted((k, v) for k, v in os.environ.items() if k.startswith(("JAX_", "XLA_")))
    hardware = device.device_kind, device.client.platform_version, processor()
    return SOURCE_DIGEST, platform.python_version(), versions, settings, hardware


def _load(path: Path, device: Any) -> Any:
    """The kept executable and its result's structure, or None if the file is missing or damaged."""
    with suppress(Exception):
        content = path.read_bytes()
        checksum, payload = content[:_CHECKSUM_BYTES], content[_CHECKSUM_BYTES:]
        if checksum == hashlib.sha256(payload).digest():
            (code, inputs, outputs), example = pickle.loads(payload)
            executable = serialize_executable.deserialize_and_load(
                code, inputs, outputs, execution_devices=[device]
            )
            return executable, jax.tree.structure(example)
    return None


def _store(path: Path, executable: Any, structure: Any) -> None:
    with suppress(OSError):
        path.parent.mkdir(parents=True, exist_ok=True)
    with suppress(Exception), tempfile.TemporaryDirectory(dir=path.parent) as scratch:
        # The structure of an Equinox module does not survive pickling, but an instance does.
        example = jax.tree.unflatten(structure, [np.zeros(())] * structure.num_leaves)
        payload = pickle.dumps((serialize_executable.serialize(executable), example))
        draft = Path(scratch, "draft")
        draft.write_bytes(hashlib.sha256(payload).digest() + payload)
        draft.replace(path)
