"""numba's compiler, less the work that kernels do not need."""

from collections import Counter
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils, compiler, compiler_machinery, config, lowering, typed_passes
from numba.core.ir import Assign
from numba.cpython import slicing

from cosreg.models.compiled.arguments import Entry, FieldReader

_NUMBERS = types.float64, types.intp


class _Lower(lowering.Lower):  # type: ignore[misc]
    def init(self) -> None:
        """Arrays and tuples that are named once, at the start, need no copy on the stack."""
        super().init()
        assigned = [
            [statement.target.name for statement in block.find_insts(Assign)]
            for _, block in sorted(self.blocks.items())
        ]
        counts = Counter(name for names in assigned for name in names)
        self._singly_assigned_vars.update(
            name
            for name in assigned[0]
            if counts[name] == 1 and isinstance(self.typeof(name), types.Array | types.BaseTuple)
        )

    def setup_function(self, description: Any) -> None:
        super().setup_function(description)
        self.builder.__class__ = FieldReader

    def lower_getitem(self, wanted: Any, expression: Any, array: Any, index: Any, call: Any) -> Any:
        if (element := self._element(array, index)) is None:
            return super().lower_getitem(wanted, expression, array, index, call)
        return self.context.cast(self.builder, self.builder.load(element), call.return_type, wanted)

    def lower_setitem(self, array: Any, index: Any, value: Any, call: Any) -> Any:
        if call.args[2] not in _NUMBERS or (element := self._element(array, index)) is None:
            return super().lower_setitem(array, index, value, call)
        given, kind = self._cast_var(value, call.args[2]), self.typeof(array.name).dtype
        return self.builder.store(
            self.context.cast(self.builder, given, call.args[2], kind), element
        )

    def _element(self, array: Any, index: Any) -> Any:
        """The address of one number in an array. numba would copy the array's header for each."""
        kind, of_index = self.typeof(array.name), self.typeof(index.name)
        several = isinstance(of_index, types.BaseTuple)
        axes = [types.unliteral(axis) for axis in (of_index if several else [of_index])]
        plain = type(kind) is types.Array and kind.aligned and kind.dtype in _NUMBERS
        whole = all(axis in (types.intp, types.uintp) for axis in axes)
        if not (plain and whole and len(axes) == kind.ndim) or config.BOUNDSCHECK:
            return None
        builder, model = self.builder, self.context.data_model_manager[kind]
        header, given = self.loadvar(array.name), self.loadvar(index.name)
        data, *sizes = (model.get(builder, header, name) for name in ("data", "shape", "strides"))
        shape, strides = (cgutils.unpack_tuple(builder, each) for each in sizes)
        places = cgutils.unpack_tuple(builder, given) if several else [given]
        places = [
            slicing.fix_index(builder, place, length) if axis.signed else place
            for axis, place, length in zip(axes, places, shape, strict=True)
        ]
        return cgutils.get_item_pointer2(
            self.context, builder, data, shape, strides, kind.layout, places
        )

    def create_cpython_wrapper(self, release_gil: bool = False) -> None:
        module, description = self.context.create_module("entry"), self.fndesc
        callee = ir.Function(module, self.function.ftype, description.llvm_func_name)
        entry = Entry(
            self.context, module, callee, description, self.env, self.call_helper, release_gil
        )
        attributes = entry.build()[0].attributes
        attributes.add("noinline"), attributes.add("optnone")  # it only calls Python's functions
        self.library.add_ir_module(module)


@compiler_machinery.register_pass(mutates_CFG=True, analysis_only=False)
class _Lowering(typed_passes.NativeLowering):  # type: ignore[misc]
    _name, lowering_class = "cosreg_lowering", _Lower


class _Flags(compiler.Flags):  # type: ignore[misc]
    def values(self) -> dict[str, Any]:
        """numba compares flags thousands of times a kernel, and would fetch them one by one."""
        return _DEFAULT_FLAGS | dict(self._values)


_DEFAULT_FLAGS: dict[str, Any] = compiler.Flags().values()


class Pipeline(compiler.Compiler):  # type: ignore[misc]
    def compile_extra(self, function: Any) -> Any:
        self.state.flags = _Flags(self.state.flags)
        return super().compile_extra(function)

    def define_pipelines(self) -> Any:
        (manager,) = super().define_pipelines()
        manager.passes = [
            (_Lowering if step is typed_passes.NativeLowering else step, description)
            for step, description in manager.passes
        ]
        manager.finalize()
        return [manager]
