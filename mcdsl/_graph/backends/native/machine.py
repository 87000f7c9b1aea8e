"""The processor to compile for, and compiling for it."""

import ctypes
import functools
import os
import threading
from typing import Any

import llvmlite.binding as llvm
from attrs import frozen

from mcdsl._errors import ArgumentError

# LLVM's global state is not safe for threads.
_LOCK = threading.RLock()
_LONGEST_OPTIMISED = 1_000_000
_AVX2 = "+avx2,+fma,+bmi,+bmi2"


@frozen
class Machine:
    triple: str
    cpu: str
    features: str

    @property
    def has_avx512(self) -> bool:
        return "+avx512f" in self.features.split(",")

    @property
    def has_fma(self) -> bool:
        return not self.triple.startswith("x86") or "+fma" in self.features.split(",")


def host() -> Machine:
    """This processor, or with MCDSL_NATIVE_TARGET=avx2, no more of it than AVX2 and FMA."""
    return _host(os.environ.get("MCDSL_NATIVE_TARGET", ""))


@functools.cache
def _host(target: str) -> Machine:
    with _LOCK:
        llvm.initialize_native_target()
        llvm.initialize_native_asmprinter()
        triple, features = llvm.get_process_triple(), llvm.get_host_cpu_features()
        if not target:
            return Machine(triple, llvm.get_host_cpu_name(), features.flatten())
    if target != "avx2" or not (features.get("avx2") and features.get("fma")):
        raise ArgumentError(
            f"MCDSL_NATIVE_TARGET is {target!r}. It can only be 'avx2', on a processor that has "
            "AVX2 and FMA. Unset it to compile for this processor."
        )
    return Machine(triple, "x86-64-v3", _AVX2)


class Library:
    """Machine code in memory, which lasts as long as this object."""

    def __init__(self, text: str, machine: Machine) -> None:
        with _LOCK:
            module, target = _optimised(text, machine)
            self._engine = llvm.create_mcjit_compiler(module, target)
            self._engine.finalize_object()

    def address(self, name: str) -> int:
        with _LOCK:
            return int(self._engine.get_function_address(name))

    def function(self, name: str, arguments: int) -> Any:
        """A function of integers. ctypes releases the interpreter lock while it runs."""
        function = ctypes.CFUNCTYPE(None, *[ctypes.c_int64] * arguments)(self.address(name))
        function.library = self  # type: ignore[attr-defined]
        return function


def assembly(text: str, machine: Machine) -> tuple[str, bytes]:
    """The assembly and the object code for any machine, which need not be this one."""
    with _LOCK:
        llvm.initialize_all_targets()
        llvm.initialize_all_asmprinters()
        module, target = _optimised(text, machine)
        return target.emit_assembly(module.clone()), target.emit_object(module)


def _optimised(text: str, machine: Machine) -> tuple[Any, Any]:
    level = 2 if len(text) <= _LONGEST_OPTIMISED else 0
    target = llvm.Target.from_triple(machine.triple).create_target_machine(
        machine.cpu, machine.features, opt=level, jit=True
    )
    module = llvm.parse_assembly(text)
    module.triple, module.data_layout = machine.triple, str(target.target_data)
    module.verify()
    # The code is written as vectors already, so a few passes do what the usual hundred would.
    passes = llvm.create_new_module_pass_manager()
    passes.add_always_inliner_pass()
    passes.add_sroa_pass()
    if level:
        passes.add_instruction_combine_pass()
        passes.add_simplify_cfg_pass()
        passes.add_loop_rotate_pass()
    passes.run(module, llvm.create_pass_builder(target, llvm.create_pipeline_tuning_options(level)))
    return module, target
