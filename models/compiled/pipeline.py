"""numba's compiler, with the ways of `arguments` to pass tuples, which shorten a first fit."""

from collections import Counter
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import compiler, compiler_machinery, lowering, typed_passes
from numba.core.ir import Assign

from cosreg.models.compiled.arguments import Entry, FieldReader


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


class Pipeline(compiler.Compiler):  # type: ignore[misc]
    def define_pipelines(self) -> Any:
        (manager,) = super().define_pipelines()
        manager.passes = [
            (_Lowering if step is typed_passes.NativeLowering else step, description)
            for step, description in manager.passes
        ]
        manager.finalize()
        return [manager]
