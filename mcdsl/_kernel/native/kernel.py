"""A kernel's native twin, which is compiled wherever it comes to run."""

from typing import Any, cast

from attrs import asdict, frozen

from mcdsl._graph.backends.native.program import NativeProgram, generate_native
from mcdsl._kernel.kernel import Graphs, Kernel, Worker
from mcdsl._kernel.native.compiler import require_compiler
from mcdsl._kernel.streams import Stream


@frozen(eq=False, kw_only=True)
class NativeKernel(Kernel):
    program: NativeProgram

    @classmethod
    def of(cls, kernel: Kernel) -> "NativeKernel":
        program = generate_native(cast(Graphs, kernel.graphs).routine, kernel.program)
        fields: dict[str, Any] = {"program": program, "backend": "native"}
        return cls(**asdict(kernel, recurse=False) | fields)

    def worker(self, stream: Stream) -> Worker:
        require_compiler()
        from mcdsl._kernel.native.worker import NativeWorker

        return NativeWorker(self, stream, self.program.whole)
