"""Trace on every call, compile only what is new.

`jax.jit` remembers a function by its identity, so it serves a changed global from a stale
program, and it bakes captured arrays into the program. A `Program` is remembered by what
its trace computes, in memory and on disk, and takes captured arrays as arguments.
"""

import functools
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun

from mcjax._util.threads import in_background
from mcjax.jaxpr.disk_cache import load_or_compile
from mcjax.jaxpr.equations import all_equations
from mcjax.jaxpr.fingerprint import fingerprint, is_single_use
from mcjax.jaxpr.rewrites.plain_products import with_plain_products
from mcjax.jaxpr.tracing import trace

# Before 0.12, programs are compiled with XLA's older emitters. They gain nothing from having the
# chains last, and compile equal routines anew.
HAS_NEW_EMITTERS = jax.__version_info__ >= (0, 12)
# Compiling is most of the wait for a first answer.
# Option names differ between JAX versions, so those that XLA refuses are left out.
CPU_OPTIONS = {
    "xla_backend_optimization_level": 1,
    "xla_cpu_prefer_vector_width": 512,
    # XLA's library is good at products, but computes a sum's terms more slowly than its own code.
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
}
# Before 0.12 the new emitters can be asked for. They compile slowly there, but scatter far faster.
EMITTERS_OPTION = "xla_cpu_use_fusion_emitters"

# XLA compiles a loop over small arrays as one function, on one core. That makes a user's scan
# several times faster, but a program with no such loop compiles a third sooner in pieces.
JOINING_PASS = "small-while-loop-hoisting"
# It shares a large operation among the cores, which is a loss if they all have work already.
SHARING_PASS = "cpu-parallel-task-assigner"
# It splits a long sum into a tree of routines that read its terms from memory. That is slow, but
# it keeps rounding errors small, so a program that sums in float32 always has it.
SUMMING_PASS = "tree_reduction_rewriter"
# With this, XLA calls a library for every product of matrices. Without, it compiles a routine for
# each small one, which saves a microsecond or two a call but is slow to compile.
LIBRARY_OPTION = "xla_cpu_multi_thread_eigen"

# A cache holds so many programs.
MAX_ENTRIES = 32

T = TypeVar("T")


class Cache:
    """Forgets what was used longest ago. Threads may share it."""

    def __init__(self) -> None:
        self._entries: OrderedDict[Hashable, Any] = OrderedDict()
        self._lock = threading.Lock()

    def get(self, key: Hashable, make: Callable[[], T]) -> T:
        """What is remembered under `key`, or else `make()`, for which no other thread waits."""
        with self._lock:
            if key in self._entries:
                self._entries.move_to_end(key)
                return self._entries[key]
        made = make()
        with self._lock:
            self._entries[key] = made
            if len(self._entries) > MAX_ENTRIES:
                self._entries.popitem(last=False)
        return made


_executables = Cache()
_refused_options: set[str] = set()


class Program:
    """`function`, traced now for arguments like `examples` and compiled at its first call.

    `examples` are pytrees of arrays or of `jax.ShapeDtypeStruct`s. Calls are thread-safe.

    >>> Program(lambda x: 2 * x, 1.0)(4.0).item()
    8.0
    """

    def __init__(
        self,
        function: Callable[..., Any],
        *examples: Any,
        in_pieces: bool = False,
        on_one_core: bool = False,
        library_products: bool = False,
        plain_sums: bool = False,
        long_scatters: bool = False,
    ) -> None:
        self.trace, self.output_shapes = trace(function, *examples)
        is_skipped = {
            JOINING_PASS: in_pieces,
            SHARING_PASS: on_one_core,
            SUMMING_PASS: plain_sums and not _has_coarse_sums(self.trace.jaxpr),
        }
        self._options: dict[str, Any] = {LIBRARY_OPTION: library_products}
        if not HAS_NEW_EMITTERS:  # a refusal takes up to a tenth of a second
            self._options[EMITTERS_OPTION] = long_scatters
        if skipped := ",".join(name for name, flag in is_skipped.items() if flag):
            self._options["xla_disable_hlo_passes"] = skipped
        self._output_tree: Any = jax.tree.structure(self.output_shapes)
        self._executable: Any = None
        self._lock = threading.Lock()

    def __call__(self, *args: Any) -> Any:
        self.prepare(*args)
        return self._output_tree.unflatten(self._executable(self._captured, jax.tree.leaves(args)))

    def prepare(self, *args: Any) -> None:
        """Compile for these arguments, with the JAX settings of this thread, unless it is done."""
        if self._executable is None:
            with self._lock:
                self._executable = self._executable or self._compile(jax.tree.leaves(args))

    def prepare_ahead(self) -> None:
        """Begin to compile in another thread, for arguments like the examples on the host.

        The first call waits for that. If it fails, that call compiles again, and raises the error.
        """
        examples = [np.zeros(x.shape, x.dtype) for x in self.trace.in_avals]
        if self._executable is None:
            in_background(lambda: self.prepare(*examples))

    def working_bytes(self, *args: Any) -> int:
        """The memory that a call takes on each device, or zero if XLA does not say."""
        self.prepare(*args)
        sizes = self._executable.memory_analysis()
        parts = ("argument", "output", "temp")
        return sum(getattr(sizes, f"{part}_size_in_bytes", 0) for part in parts)

    @functools.cached_property
    def _captured(self) -> list[jax.Array]:
        return jax.device_put(list(self.trace.consts))

    def _compile(self, leaves: list[Any]) -> Any:
        jaxpr = self.trace.jaxpr
        placement = tuple(x.sharding if getattr(x, "committed", False) else None for x in leaves)
        settings = tuple(self._options.items()), jax.config.jax_default_device

        def make() -> Any:
            is_cpu, args = jax.default_backend() == "cpu", (self._captured, leaves)
            options = CPU_OPTIONS | self._options if is_cpu else {}
            final = with_plain_products(jaxpr) if is_cpu else jaxpr

            def mcjax_program(captured: list[Any], leaves: list[Any]) -> Any:
                return jaxpr_as_fun(ClosedJaxpr(final, captured))(*leaves)

            lower = functools.partial(jax.jit(mcjax_program).lower, *args)
            return load_or_compile(final, args, options, lower, lambda x: _with_options(x, options))

        if is_single_use(jaxpr):
            return make()
        return _executables.get((fingerprint(jaxpr), placement, settings), make)


def _has_coarse_sums(jaxpr: Any) -> bool:
    """Whether it adds up floating-point numbers that have fewer digits than float64."""
    sums = (x for x in all_equations(jaxpr) if x.primitive.name in ("reduce_sum", "dot_general"))
    dtypes = {x.outvars[0].aval.dtype for x in sums}
    return any(jnp.issubdtype(x, jnp.inexact) and jnp.finfo(x).bits < 64 for x in dtypes)


def _with_options(lowered: Any, wanted: dict[str, Any]) -> Any:
    options = {name: value for name, value in wanted.items() if name not in _refused_options}
    try:
        return lowered.compile(options)
    except jax.errors.JaxRuntimeError as error:
        refused = {name for name in options if name in str(error)}
        if not refused:
            raise
        _refused_options.update(refused)
        return _with_options(lowered, wanted)
