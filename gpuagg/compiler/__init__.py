"""Compile loops that are written in plain Python, and formulas, for the CPU (`llvm/`), GPUs (`cuda/`) and `numpy/`.

A loop compiles in a fraction of a second, because the language is small. Each construct either means what it means
when Python runs it on NumPy's arrays, or is refused by a `CompileError` that names its file and line.

The language has
    numbers      bool, 64-bit int, float and float32
    arrays       contiguous ones, with indices, slices of the first axis, `len`, `shape` and `dtype.type`;
                 a slice of one dimension can be filled, or copied from another array
    tuples       also named ones, with their methods and properties
    operators    + - * /, comparisons, `and`, `or`, `not`, `a if c else b` and `x ** 2`;
                 for ints also // % & | and ** with any constant exponent from 0 on
    statements   assignments, `if`, `while`, `for` over a range or a tuple, `break`, `continue` and `return`
    calls        of the built-in functions in `arithmetic.FUNCTIONS`, of a `LoopFormula`, and of other functions
                 in this language, which are inlined
    the words of `gpuagg/loops.py`: a loop over cells with sums and maxima, and running sums

A variable has one type. float32 mixes only with constants, which take its precision. Dividing a float by 0 gives an
infinity or NaN, as in NumPy. Global names are read once, while the loop is compiled.

Where Python would raise an exception, as for an index out of range, or where an int outgrows 64 bits, the result is
undefined. A loop that is compiled with `checked=True` raises the exception instead, with its file and line.
"""
