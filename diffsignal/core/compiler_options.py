"""What XLA is told when it compiles the package's own programs. A user's code is not affected."""

import sys
from typing import Any, Literal

import jax
from jax.extend.backend import get_compile_options

from diffsignal.core.machine import usable_cores

Effort = Literal["none", "some", "full"]
"""How hard the compiler tries on a CPU. More is worth it for a program that runs for longer."""

_BACKEND_SWITCHES = "xla_backend_extra_options"
# XLA's older code generator takes half the time of its newer one, for code that is about as fast.
_OLDER_EMITTERS = "xla_cpu_disable_new_fusion_emitters"
# These split long sums, and move constants out of loops. Both add kernels, which must compile.
_FEWER_PASSES = {
    "xla_disable_hlo_passes": "tree_reduction_rewriter,while-loop-invariant-code-motion"
}
_OPTIMISED = {
    # Only this level lifts the bounds check out of a scatter's inner loop. A processor without
    # AVX-512 cannot vectorise that loop otherwise, and takes five times as long over it.
    "xla_backend_optimization_level": 3,
    "xla_cpu_prefer_vector_width": 512,
    # XLA would hand sums to its YNNPACK library too, whose calls cost more than such small sums.
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
    # The code is cut into this many parts for the cores to share, and each cut takes time.
    "xla_cpu_parallel_codegen_split_count": 2 * usable_cores(),
}
_CPU_OPTIONS: dict[Effort, dict[str, Any]] = {
    # Compiles in half the time that "some" takes, for code that is three to seven times slower.
    "none": {
        "xla_backend_optimization_level": 0,
        "xla_cpu_parallel_codegen_split_count": 1,
        _BACKEND_SWITCHES: _OLDER_EMITTERS,
        **_FEWER_PASSES,
    },
    # Compiles a fifth sooner than "full". Only wide batches of starts run slower, by as much.
    "some": {
        **_OPTIMISED,
        _BACKEND_SWITCHES: f"{_OLDER_EMITTERS} xla_cpu_disable_loop_unrolling",
        **_FEWER_PASSES,
    },
    "full": {**_OPTIMISED, _BACKEND_SWITCHES: _OLDER_EMITTERS},
}
# On a GPU, atomic adds would come in a different order each time. Without the second option, XLA
# puts a scatter in order by a loop, which launches kernels for each of its indices in turn.
_GPU_OPTIONS: dict[str, Any] = {
    "xla_gpu_deterministic_ops": True,
    "xla_gpu_enable_scatter_determinism_expander": True,
}


def compile_for(platform: str, effort: Effort, lowered: jax.stages.Lowered) -> jax.stages.Compiled:
    """Compile a program that was lowered for this platform, such as "cpu"."""
    return _compile(lowered, {"cpu": _CPU_OPTIONS[effort], "gpu": _GPU_OPTIONS}.get(platform, {}))


def _compile(lowered: jax.stages.Lowered, options: dict[str, Any]) -> jax.stages.Compiled:
    """Options come and go with XLA's versions, so any that it refuses by name is left out."""
    try:
        return lowered.compile(options)
    except jax.errors.JaxRuntimeError as error:
        others = {name: value for name, value in options.items() if name not in str(error)}
        if others == options:
            raise
        return _compile(lowered, others)


def _with_backend_switches(*arguments: Any, **named: Any) -> Any:
    """JAX's `get_compile_options`, extended to the one option that it has no way to pass on.

    XLA otherwise takes it only from XLA_FLAGS, which would change the user's programs too.
    """
    overrides = dict(named.get("env_options_overrides") or {})
    if not (switches := overrides.pop(_BACKEND_SWITCHES, "").split()):
        return get_compile_options(*arguments, **named)
    named["env_options_overrides"] = overrides
    options = get_compile_options(*arguments, **named)
    # Protocol buffers merge when they are joined. The numbers are those of the fields
    # executable_build_options, debug_options, xla_backend_extra_options and the key in that map.
    added = (_field(3, _field(3, _field(500, _field(1, name.encode())))) for name in switches)
    return type(options).ParseFromString(options.SerializeAsString() + b"".join(added))


def _field(number: int, content: bytes) -> bytes:
    """A length-delimited field of a protocol buffer."""
    return _varint(number << 3 | 2) + _varint(len(content)) + content


def _varint(number: int) -> bytes:
    return bytes([number]) if number < 128 else bytes([128 | number & 127]) + _varint(number >> 7)


# If JAX stops looking the function up there, XLA refuses the switches, and they are left out.
vars(sys.modules[get_compile_options.__module__])["get_compile_options"] = _with_backend_switches
