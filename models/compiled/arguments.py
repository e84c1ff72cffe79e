"""How a kernel gets its arguments.

numba passes a named tuple of arrays as hundreds of numbers, and writing the code that copies them
takes longer than the kernel itself. Here a tuple is passed by its address, and a kernel reads only
the fields that it uses.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import callwrapper, cgutils, pythonapi
from numba.core.datamodel import default_manager, models


class _ByAddress:
    def get_argument_type(self: Any) -> Any:
        return self.get_value_type().as_pointer()

    def as_argument(self, builder: Any, value: Any) -> Any:
        if hasattr(value, "home"):
            return value.home
        with builder.goto_entry_block():
            copy = builder.alloca(value.type)
        builder.store(value, copy)
        return copy

    def from_argument(self, builder: Any, address: Any) -> Any:
        return _load(builder, address)


def _load(builder: Any, address: Any) -> Any:
    """From memory that stays as it is while the kernel runs. The value remembers its `home`."""
    value = builder.load(address)
    value.home, value.fields = address, {}
    return value


def _register(kind: type, usual: type) -> None:
    """Other packages' tuples keep numba's convention."""
    ours = type(usual.__name__, (_ByAddress, usual), {})

    def model(manager: Any, given: Any) -> Any:
        is_ours = given.instance_class.__module__.startswith("cosreg.")
        return (ours if is_ours else usual)(manager, given)

    default_manager.register(kind, model)


_register(types.NamedTuple, models.TupleModel)
_register(types.NamedUniTuple, models.UniTupleModel)


class FieldReader(ir.IRBuilder):  # type: ignore[misc]
    """It takes a field from where it lies, so that LLVM never has to split a whole tuple."""

    def extract_value(self, whole: Any, index: Any, name: str = "") -> Any:
        if isinstance(index, list | tuple) and len(index) == 1:
            (index,) = index
        if isinstance(index, int):
            while isinstance(whole, ir.InsertValue) and len(whole.indices) == 1:
                if whole.indices[0] == index:
                    return whole.value
                whole = whole.aggregate
            if hasattr(whole, "home"):
                if index not in whole.fields:
                    with self.goto_entry_block():  # outside all loops
                        address = cgutils.gep_inbounds(self, whole.home, 0, index)
                        whole.fields[index] = _load(self, address)
                return whole.fields[index]
        return super().extract_value(whole, index, name)


class _Borrower(pythonapi.PythonAPI):  # type: ignore[misc]
    """The caller holds the arguments and their types are known, so it counts and checks nothing."""

    def to_native_value(self, kind: Any, given: Any) -> Any:
        with self.builder.goto_entry_block():
            address = self.builder.alloca(self.context.get_value_type(kind))
        self._fill(address, kind, given)
        return pythonapi.NativeValue(_load(self.builder, address), is_error=self.c_api_error())

    def _fill(self, address: Any, kind: Any, given: Any) -> None:
        if isinstance(kind, types.BaseTuple):
            for index, field in enumerate(kind):
                place = cgutils.gep_inbounds(self.builder, address, 0, index)
                self._fill(place, field, self.tuple_getitem(given, index))
        elif isinstance(kind, types.Array):
            self.numba_array_adaptor(given, self.builder.bitcast(address, self.voidptr))
        elif isinstance(kind, types.NumPyRandomGeneratorType):
            generator = self.context.make_helper(self.builder, kind)
            bits = self.object_getattr_string(given, "bit_generator")
            of_bits = self.context.data_model_manager[kind].get_type("bit_generator")
            generator.bit_generator = super().to_native_value(of_bits, bits).value
            self.decref(bits)
            self.builder.store(generator._getvalue(), address)  # noqa: SLF001
        else:
            self.builder.store(super().to_native_value(kind, given).value, address)


class Entry(callwrapper.PyCallWrapper):  # type: ignore[misc]
    """The function that Python calls."""

    def build_wrapper(self, _: Any, builder: Any, *rest: Any) -> None:
        super().build_wrapper(_Borrower(self.context, builder), builder, *rest)
