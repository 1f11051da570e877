"""The user's `data`, and the one place where the user's functions meet it and are checked."""

import weakref
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import jax

from mcjax.target.data_forms import Contents, Form, is_number_list
from mcjax.target.form_search import Attempt, Chosen, choose_form, watched
from mcjax.target.inspection.doubts import stepping_aside
from mcjax.target.inspection.inspection import Inspection
from mcjax.target.inspection.missing import require_masked
from mcjax.target.inspection.traced import Traced
from mcjax.target.stand_ins import as_arrays

__all__ = ["Data", "check_alone", "is_number_list"]

# Each `Data` that has lent its value to a kernel, by the id of that value.
_lenders: "weakref.WeakValueDictionary[int, Data]" = weakref.WeakValueDictionary()


@dataclass(frozen=True, eq=False)
class _Reading:
    """What all stand-ins for one `Data` share.

    Attributes:
        forms: by the id of each function that has passed the checks, the function itself, which
            keeps that id in use, and the form of the data that it takes.
        particular: the ids of those whose form might be wrong for other data of these shapes.
    """

    contents: Contents
    forms: dict[int, tuple[Any, Form]] = field(default_factory=dict)
    particular: set[int] = field(default_factory=set)


@jax.tree_util.register_pytree_node_class
class Data:
    """A pytree whose leaves are the arrays and floats of the user's `data`.

    Integers, strings and other objects may be sizes or switches, so they stay Python values.
    The leaves may be replaced by tracers of the same data. Other data need another `read`, as
    the checks and the constant forms know only the values that were read.
    """

    def __init__(self, arrays: list[Any], reading: _Reading) -> None:
        self.arrays, self._reading = arrays, reading
        self._lent: list[Any] = []

    @property
    def _contents(self) -> Contents:
        return self._reading.contents

    @classmethod
    def read(cls, data: Any, is_stacked: bool = False) -> "Data":
        """Check `data` and put its arrays on the device. Tables and lists become arrays.

        If it `is_stacked`, every array has a leading axis of data sets, and so must every output of
        a function that is checked. A check then objects if it would to any one data set.
        """
        if isinstance(data, Data):
            return data
        contents = Contents(data, is_stacked)
        return cls(jax.device_put(contents.inputs), _Reading(contents))

    @property
    def value(self) -> Any:
        """`data` as the user's functions see it, unless they need another form."""
        return self._contents.assemble(self.arrays or self._contents.rounded, Form())

    def form_for(self, function: Callable[..., Any]) -> Form:
        """The form that a function takes, once it has passed the checks."""
        return self._reading.forms[id(function)][1]

    def is_particular(self, function: Callable[..., Any]) -> bool:
        """Whether other data of these shapes must be asked `reads_as_arrays` of this function."""
        return id(function) in self._reading.particular

    def reads_as_arrays(self, function: Callable[..., Any], args: Sequence[Any]) -> bool:
        """Whether plain arrays give `function(*args, data)` the meaning that the user's objects do.

        It costs one trace.
        """
        watch, outcome = watched(self._contents, self._attempt(function, args))
        return isinstance(outcome, Chosen) and not (watch.differs or self._contents.disordered)

    def as_given_to(self, function: Callable[..., Any]) -> Any:
        """`data` exactly as such a function gets it."""
        return self._contents.assemble(self.arrays, self.form_for(function))

    def as_constants(self) -> "Data":
        """The same data as NumPy values that a trace captures, so that NumPy may work on them."""
        return Data([], self._reading)

    def lend(self) -> Any:
        """`value`, for a kernel. For as long as this object lives, `lender_of` finds it again."""
        self._lent.append(self.value)
        _lenders[id(self._lent[-1])] = self
        return self._lent[-1]

    @staticmethod
    def lender_of(value: Any) -> "Data | None":
        return _lenders.get(id(value))

    def bind(self, function: Callable[..., Any], takes_data: bool = True) -> Callable[..., Any]:
        """`function` with `data` as its last argument, if there is any. Its first call checks it.

        Call it under `user_code.explained`, which gives the function's name to what is found.
        """

        def bound(*args: Any) -> Any:
            if id(function) not in self._reading.forms:
                self.inspect(function, args, takes_data=takes_data)
            return self._call(function, args, self.arrays, self.form_for(function), takes_data)

        return bound

    def inspect(
        self,
        function: Callable[..., Any],
        args: Sequence[Any],
        finish: Callable[[Any], Any] = lambda result: result,
        takes_data: bool = True,
    ) -> tuple[Form, Traced]:
        """Check `finish(function(*args, data))`. Return the data's form, and the trace."""
        attempt = self._attempt(function, args, finish, takes_data)
        has_data = takes_data and not self._contents.is_empty
        chosen = (
            choose_form(self._contents, attempt) if has_data else Chosen(Form(), attempt(Form()))
        )
        form, inspection = chosen.form, chosen.inspection
        inspection.check()
        if has_data:
            with stepping_aside():
                ignored = set() if form.constant else inspection.traced.unused_names()
                require_masked(inspection.traced, *self._contents.not_finite(form, ignored))
        self._reading.forms[id(function)] = function, form
        if not chosen.is_general:
            self._reading.particular.add(id(function))
        return form, inspection.traced

    def tree_flatten(self) -> tuple[list[Any], Any]:
        # JAX's caches keep the structure of an argument for good, and must not keep the data.
        return self.arrays, weakref.ref(self._reading)

    @classmethod
    def tree_unflatten(cls, reading: Any, arrays: Any) -> "Data":
        return cls(list(arrays), reading())

    def _attempt(
        self,
        function: Callable[..., Any],
        args: Sequence[Any],
        finish: Callable[[Any], Any] = lambda result: result,
        takes_data: bool = True,
    ) -> Attempt:
        def attempt(form: Form) -> Inspection:
            def call(function: Callable[..., Any], args: Sequence[Any], arrays: list[Any]) -> Any:
                return finish(self._call(function, args, arrays, form, takes_data))

            known = self._contents.described() if self.arrays else []
            return Inspection(function, args, call, self.arrays, known)

        return attempt

    def _call(
        self,
        function: Callable[..., Any],
        args: Sequence[Any],
        arrays: list[Any],
        form: Form,
        takes_data: bool,
    ) -> Any:
        if self._contents.is_empty or not takes_data:
            return function(*args)
        if len(arrays) < len(self._contents.inputs):  # after `as_constants`
            form = form._replace(constant=True)
        data = self._contents.assemble(arrays, form)
        if not (form.stand_ins or form.untouched):
            return function(*args, data)
        # `jit` would make arrays of the user's objects, and the whole program is compiled anyway.
        while isinstance(function, jax.stages.Wrapped) and hasattr(function, "__wrapped__"):
            function = function.__wrapped__
        return as_arrays(function(*args, data))


def check_alone(function: Callable[..., Any], *args: Any) -> None:
    """Check a function that takes no data, unless it cannot be traced.

    Under `vmap` alone, Python may still branch on what a full trace hides.
    """
    with stepping_aside():
        Data.read(None).inspect(function, args)
