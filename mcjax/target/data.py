"""The user's `data`, and the one place where the user's functions meet it and are checked."""

import weakref
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import jax

from mcjax.errors import DiagnosisWarning, McjaxError
from mcjax.target.data_forms import Contents, Form, is_number_list
from mcjax.target.inspection.doubts import stepping_aside
from mcjax.target.inspection.inspection import Inspection
from mcjax.target.inspection.missing import require_masked
from mcjax.target.inspection.traced import Traced
from mcjax.target.tables import AmbiguousSpread
from mcjax.target.user_code import Fault

__all__ = ["Data", "check_alone", "is_number_list"]

# JAX raises these when Python or NumPy needs the value of a traced array.
_NEEDS_VALUES = jax.errors.JAXTypeError, jax.errors.JAXIndexError
# Each `Data` that has lent its value to a kernel, by the id of that value.
_lenders: "weakref.WeakValueDictionary[int, Data]" = weakref.WeakValueDictionary()


@dataclass(frozen=True, eq=False)
class _Reading:
    """What all stand-ins for one `Data` share.

    Attributes:
        forms: by the id of each function that has passed the checks, the function itself, which
            keeps that id in use, and the form of the data that it takes.
    """

    contents: Contents
    forms: dict[int, tuple[Any, Form]] = field(default_factory=dict)


@jax.tree_util.register_pytree_node_class
class Data:
    """A pytree whose leaves are the arrays and floats of the user's `data`.

    Integers, strings and other objects may be sizes or switches, so they stay Python values.
    The leaves may be replaced by tracers of the same data. Other data need another `read`, as
    the checks and the constant forms know only the values that were read.
    """

    def __init__(self, arrays: list[Any], reading: _Reading) -> None:
        self.arrays, self._reading, self._contents = arrays, reading, reading.contents
        self._lent: list[Any] = []

    @classmethod
    def read(cls, data: Any, is_stacked: bool = False) -> "Data":
        """Check `data` and put its arrays on the device. Pandas and lists become arrays.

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
            form = self.form_for(function)
            return function(*args, *self._arguments(self.arrays, form, takes_data))

        return bound

    def inspect(
        self,
        function: Callable[..., Any],
        args: Sequence[Any],
        finish: Callable[[Any], Any] = lambda result: result,
        takes_data: bool = True,
    ) -> tuple[Form, Traced]:
        """Check `finish(function(*args, data))`. Return the data's form, and the trace."""

        def attempt(form: Form) -> tuple[Form, Inspection]:
            known = self._contents.described() if self.arrays else []

            def extra(arrays: list[Any]) -> list[Any]:
                return self._arguments(arrays, form, takes_data)

            return form, Inspection(function, args, extra, self.arrays, known, finish)

        has_data = takes_data and not self._contents.is_empty
        form, inspection = self._first_to_work(attempt) if has_data else attempt(Form())
        inspection.check()
        if has_data:
            with stepping_aside():
                ignored = set() if form.constant else inspection.traced.unused_names()
                require_masked(inspection.traced, *self._contents.not_finite(form, ignored))
        self._reading.forms[id(function)] = function, form
        return form, inspection.traced

    def tree_flatten(self) -> tuple[list[Any], Any]:
        return self.arrays, self._reading

    @classmethod
    def tree_unflatten(cls, reading: Any, arrays: Any) -> "Data":
        return cls(list(arrays), reading)

    def _arguments(self, arrays: list[Any], form: Form, takes_data: bool) -> list[Any]:
        if self._contents.is_empty or not takes_data:
            return []
        if len(arrays) < len(self._contents.inputs):  # after `as_constants`
            form = form._replace(constant=True)
        return [self._contents.assemble(arrays, form)]

    def _first_to_work(self, attempt: Callable[[Form], Any]) -> Any:
        """`attempt(form)` for the first form with which the function can be traced.

        If there is none, the error is that of the last form which might have cured the one before.
        """
        form = Form()
        while True:
            try:
                return attempt(form)
            except (McjaxError, DiagnosisWarning):
                raise
            except Exception as error:
                is_ambiguous = isinstance(error, AmbiguousSpread)
                if isinstance(error, _NEEDS_VALUES) and not form.constant:
                    form = form._replace(constant=True)
                elif not (is_ambiguous or form.converted) and self._contents.is_convertible:
                    form = Form(converted=True)
                elif self._contents.has_methods:
                    return _with_own_objects(attempt, error)
                else:
                    raise


def check_alone(function: Callable[..., Any], *args: Any) -> None:
    """Check a function that takes no data, unless it cannot be traced.

    Under `vmap` alone, Python may still branch on what a full trace hides.
    """
    with stepping_aside():
        Data.read(None).inspect(function, args)


def _with_own_objects(attempt: Callable[[Form], Any], error: Exception) -> Any:
    """The last resort, for a function that calls methods of pandas or of masked arrays."""
    try:
        return attempt(Form(constant=True, untouched=True))
    except Exception:
        if not isinstance(error, AttributeError):
            raise error from None
    raise Fault(
        f"failed with AttributeError: {error}. In data, a series or a masked array becomes a "
        "plain array with NaN for what is missing, and a data frame becomes its columns. Use "
        "their own methods before the call, and jax.numpy inside the function."
    ) from error
