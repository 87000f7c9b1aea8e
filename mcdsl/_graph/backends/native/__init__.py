"""From a graph to vector machine code, through LLVM. Only `machine` imports llvmlite."""
