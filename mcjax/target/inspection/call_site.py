"""Find the user's own call behind an equation.

A jaxpr cannot tell `x.at[i].add(y)` from `x.at[i].add(y, mode="drop")`, nor `x.std()` from
`jnp.std(x)`. The traceback that JAX keeps with each equation can.
"""

import dis
import os
from types import CodeType
from typing import Any, NamedTuple

import jax

_JAX_FOLDER = os.path.dirname(jax.__file__) + os.sep


class CallSite(NamedTuple):
    """The innermost call that is not JAX's own.

    Attributes:
        place: its file and line.
        keywords: the names of its keyword arguments, and of those of the calls within it.
        strings: the strings that it spells out.
        entered: the names of JAX's functions between it and the equation.
    """

    place: str
    keywords: set[str]
    strings: set[str]
    entered: set[str]


def call_site(path: tuple[Any, ...]) -> CallSite | None:
    """The call behind the last equation of `path`, or None if JAX kept no record of it."""
    entered: set[str] = set()
    for equation in reversed(path):
        frames = getattr(equation.source_info.traceback, "raw_frames", lambda: ((), ()))()
        for code, offset in zip(*frames, strict=True):
            if not code.co_filename.startswith(_JAX_FOLDER):
                return _read(code, offset, entered)
            entered.add(code.co_qualname)
    return None


def _read(code: CodeType, offset: int, entered: set[str]) -> CallSite | None:
    """Bytecode is read in place of the source, which a notebook or a prompt may not have."""
    earlier = [x for x in dis.get_instructions(code) if x.offset <= offset and _span(x)]
    if not earlier:
        return None
    start, end = _span(earlier[-1])
    within = [x for x in earlier if start <= _span(x)[0] and _span(x)[1] <= end]
    constants = [code.co_consts[x.arg or 0] for x in within if x.opcode in dis.hasconst]
    # Python keeps the keywords of a call as one tuple of names.
    keywords = {name for value in constants if isinstance(value, tuple) for name in value}
    strings = {value for value in constants if isinstance(value, str)}
    place = f"{os.path.basename(code.co_filename)}, line {start[0]}"
    return CallSite(place, keywords, strings, entered)


def _span(instruction: dis.Instruction) -> Any:
    """The line and column at which an instruction's source starts, and those at which it ends."""
    where = instruction.positions
    if where is None or where.lineno is None:
        return None
    return (where.lineno, where.col_offset or 0), (where.end_lineno, where.end_col_offset or 0)
