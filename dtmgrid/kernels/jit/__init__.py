"""Compiling kernels. No other package touches numba's or LLVM's internals."""
