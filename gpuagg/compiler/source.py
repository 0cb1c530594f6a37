"""A Python function's syntax tree, and the names around it."""

import ast
import builtins
import inspect
import linecache
import textwrap
import threading
from functools import cache
from types import CodeType, FunctionType

from gpuagg.compiler.target import Refused

# Two threads in `ast.parse` at once can raise a SystemError in early releases of Python 3.11 (CPython's issue 106905).
_parsing = threading.Lock()


def parse_statements(text: str) -> list[ast.stmt]:
    """The syntax trees of the statements in this text. Any thread may call it."""
    with _parsing:
        return ast.parse(text).body


def parse_expression(text: str) -> ast.expr:
    """The syntax tree of this expression. Any thread may call it."""
    with _parsing:
        return ast.parse(text, mode="eval").body


def definition_of(function: FunctionType) -> ast.FunctionDef:
    """The function's syntax tree, with the line numbers of its file."""
    return _parsed(function.__code__, function.__code__.co_filename)


@cache
def _parsed(code: CodeType, _file: str) -> ast.FunctionDef:
    """Code objects from two files can be equal, so the file is a part of the cache's key."""
    if code.co_name == "<lambda>":
        raise Refused("a lambda cannot be compiled. Use def")
    if code.co_flags & (inspect.CO_GENERATOR | inspect.CO_COROUTINE | inspect.CO_VARARGS | inspect.CO_VARKEYWORDS):
        raise Refused(f"{code.co_name} cannot be compiled, since it is a generator or takes * or ** arguments")
    # `inspect.getsource` would look at every module that is loaded, and so import the lazy ones, such as CuPy's.
    linecache.checkcache(code.co_filename)
    lines = linecache.getlines(code.co_filename)[code.co_firstlineno - 1 :]
    if not lines:
        raise Refused(f"the source of {code.co_name} cannot be read")
    (definition,) = parse_statements(textwrap.dedent("".join(inspect.getblock(lines))))
    if not (isinstance(definition, ast.FunctionDef) and definition.name == code.co_name):
        raise Refused(f"the source of {code.co_name} has changed since it was imported")
    return ast.increment_lineno(definition, code.co_firstlineno - 1)


def outer_name(function: FunctionType, name: str) -> object:
    """What a name that is not local means in this function: one of its closure, its module, or Python."""
    if name in function.__code__.co_freevars and function.__closure__:
        return function.__closure__[function.__code__.co_freevars.index(name)].cell_contents
    for names in (function.__globals__, vars(builtins)):
        if name in names:
            return names[name]
    raise Refused(f"'{name}' is not defined")
