"""Loops as NumPy operations, for machines without LLVM and as a check on the compiled code."""
