"""A handler for XLA's foreign function interface, which calls Stan's gradient for a batch.

A Python callback would take longer than most gradients, and would hold the interpreter's lock. The
handler is written in LLVM's language, which llvmlite compiles in memory, so it needs no C compiler.
"""

import ctypes
import functools
import time
from typing import Any

import jax
import numpy as np

from mcjax.interop.stan_library import StanProgram

TARGET = "mcjax_stan_gradient"

# The structures are the leading fields of those in XLA's `c_api.h`, in its version 0.3. XLA checks
# that it still supports that version.
_SOURCE = """
%Extension = type { i64, i32, ptr, ptr }         ; size, type, next, metadata
%Metadata = type { i64, i64, ptr, i32, i32, i32 } ; size, then the version, then the traits
%List = type { i64, ptr, i64, ptr, ptr }         ; the last field points to the buffers
%Frame = type { i64, ptr, ptr, ptr, i32, %List, %List } ; the lists are arguments and results
%Buffer = type { i64, ptr, i32, ptr, i64, ptr }  ; size, extension, dtype, data, rank, dims
%Link = type { ptr, ptr, i64, i64 }              ; as `_Link` below

define internal ptr @buffer(ptr %list, i64 %number) {
  %field = getelementptr %List, ptr %list, i32 0, i32 4
  %buffers = load ptr, ptr %field
  %place = getelementptr ptr, ptr %buffers, i64 %number
  %buffer = load ptr, ptr %place
  ret ptr %buffer
}

define internal ptr @data(ptr %list, i64 %number) {
  %buffer = call ptr @buffer(ptr %list, i64 %number)
  %field = getelementptr %Buffer, ptr %buffer, i32 0, i32 3
  %data = load ptr, ptr %field
  ret ptr %data
}

; The number of values in a buffer.
define internal i64 @count(ptr %buffer) {
start:
  %rank_field = getelementptr %Buffer, ptr %buffer, i32 0, i32 4
  %rank = load i64, ptr %rank_field
  %dims_field = getelementptr %Buffer, ptr %buffer, i32 0, i32 5
  %dims = load ptr, ptr %dims_field
  br label %test
test:
  %axis = phi i64 [0, %start], [%next_axis, %multiply]
  %count = phi i64 [1, %start], [%next_count, %multiply]
  %more = icmp slt i64 %axis, %rank
  br i1 %more, label %multiply, label %end
multiply:
  %place = getelementptr i64, ptr %dims, i64 %axis
  %length = load i64, ptr %place
  %next_count = mul i64 %count, %length
  %next_axis = add i64 %axis, 1
  br label %test
end:
  ret i64 %count
}

; One point. A rejection gives minus infinity, and a model that has been freed gives NaN.
define internal void @evaluate(ptr %link, i64 %size, ptr %point, ptr %value, ptr %gradient) {
start:
  %function = load atomic ptr, ptr %link seq_cst, align 8
  %is_freed = icmp eq ptr %function, null
  br i1 %is_freed, label %fail, label %call
call:
  %model_field = getelementptr %Link, ptr %link, i32 0, i32 1
  %model = load ptr, ptr %model_field
  %status = call i32 %function(ptr %model, i1 zeroext true, i1 zeroext true,
                               ptr %point, ptr %value, ptr %gradient, ptr null)
  %is_done = icmp eq i32 %status, 0
  br i1 %is_done, label %end, label %fail
fail:
  %failure = phi double [0x7FF8000000000000, %start], [0xFFF0000000000000, %call]
  store double %failure, ptr %value
  br label %clear
clear:
  %index = phi i64 [0, %fail], [%next, %clear]
  %place = getelementptr double, ptr %gradient, i64 %index
  store volatile double 0.0, ptr %place
  %next = add i64 %index, 1
  %more = icmp slt i64 %next, %size
  br i1 %more, label %clear, label %end
end:
  ret void
}

; Arguments: the address of a link, and the points. Results: the values, and the gradients.
define internal void @evaluate_all(ptr %arguments, ptr %results) {
start:
  %address = call ptr @data(ptr %arguments, i64 0)
  %link = load ptr, ptr %address, align 1
  %points = call ptr @data(ptr %arguments, i64 1)
  %values = call ptr @data(ptr %results, i64 0)
  %gradients = call ptr @data(ptr %results, i64 1)
  %values_buffer = call ptr @buffer(ptr %results, i64 0)
  %count = call i64 @count(ptr %values_buffer)
  %size_field = getelementptr %Link, ptr %link, i32 0, i32 2
  %size = load i64, ptr %size_field
  %calls = getelementptr %Link, ptr %link, i32 0, i32 3
  %before = atomicrmw add ptr %calls, i64 1 seq_cst
  br label %test
test:
  %row = phi i64 [0, %start], [%next, %step]
  %more = icmp slt i64 %row, %count
  br i1 %more, label %step, label %end
step:
  %offset = mul i64 %row, %size
  %point = getelementptr double, ptr %points, i64 %offset
  %value = getelementptr double, ptr %values, i64 %row
  %gradient = getelementptr double, ptr %gradients, i64 %offset
  call void @evaluate(ptr %link, i64 %size, ptr %point, ptr %value, ptr %gradient)
  %next = add i64 %row, 1
  br label %test
end:
  %after = atomicrmw sub ptr %calls, i64 1 seq_cst
  ret void
}

; XLA first calls a handler with an extension of type 1, to ask for its version.
define ptr @handler(ptr %frame) {
start:
  %extension_field = getelementptr %Frame, ptr %frame, i32 0, i32 1
  %extension = load ptr, ptr %extension_field
  %is_plain = icmp eq ptr %extension, null
  br i1 %is_plain, label %run, label %look
look:
  %type_field = getelementptr %Extension, ptr %extension, i32 0, i32 1
  %type = load i32, ptr %type_field
  %is_question = icmp eq i32 %type, 1
  br i1 %is_question, label %answer, label %run
answer:
  %metadata_field = getelementptr %Extension, ptr %extension, i32 0, i32 3
  %metadata = load ptr, ptr %metadata_field
  %major = getelementptr %Metadata, ptr %metadata, i32 0, i32 3
  store i32 0, ptr %major
  %minor = getelementptr %Metadata, ptr %metadata, i32 0, i32 4
  store i32 3, ptr %minor
  %traits = getelementptr %Metadata, ptr %metadata, i32 0, i32 5
  store i32 0, ptr %traits
  ret ptr null
run:
  %arguments = getelementptr %Frame, ptr %frame, i32 0, i32 5
  %results = getelementptr %Frame, ptr %frame, i32 0, i32 6
  call void @evaluate_all(ptr %arguments, ptr %results)
  ret ptr null
}
"""


class _Link(ctypes.Structure):
    """What the handler knows of a model: its gradient, its size, and the calls in progress."""

    _fields_ = (
        ("function", ctypes.c_void_p),
        ("model", ctypes.c_void_p),
        ("size", ctypes.c_int64),
        ("calls", ctypes.c_int64),
    )


# A compiled program may outlive its model, so these few bytes are never freed.
_links: list[_Link] = []


class Connection:
    """Lets the handler call a program, for as long as this object lives.

    Attributes:
        address: the handler's first argument. It is an input, so models share compiled programs.
    """

    def __init__(self, program: StanProgram) -> None:
        function = ctypes.cast(program.library.bs_log_density_gradient, ctypes.c_void_p)
        self._program = program
        self._link = _Link(function, program.handle, len(program.free_names), 0)
        _links.append(self._link)
        self.address = np.array([ctypes.addressof(self._link)], np.uint64).view(np.uint8)

    def __del__(self) -> None:
        self._link.function = None
        while self._link.calls:
            time.sleep(0.001)


@functools.cache
def registered() -> Any:
    """The engine that holds the handler, which XLA now knows as `TARGET`. None if it cannot."""
    try:
        from llvmlite import binding as llvm

        llvm.initialize_native_target()
        llvm.initialize_native_asmprinter()
        machine = llvm.Target.from_triple(llvm.get_process_triple()).create_target_machine(jit=True)
        engine = llvm.create_mcjit_compiler(llvm.parse_assembly(_SOURCE), machine)
        engine.finalize_object()
        handler = ctypes.c_void_p(engine.get_function_address("handler"))
        jax.default_backend()  # until JAX has started, it puts off a registration and its errors
        jax.ffi.register_ffi_target(TARGET, jax.ffi.pycapsule(handler), platform="cpu")
    except (ImportError, OSError, RuntimeError):
        return None
    return engine
