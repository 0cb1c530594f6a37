import ast
import gc
import inspect
import time
from concurrent.futures import ThreadPoolExecutor

from gpuagg.compiler.source import definition_of


def test_threads_can_read_definitions_while_garbage_collections_switch_between_them(tmp_path):
    names = [f"f{i}" for i in range(16)]
    path, functions = tmp_path / "loops.py", {}
    path.write_text("".join(f"def {name}(x):\n    return {' + '.join(['x'] * 40)}\n" for name in names))
    exec(compile(path.read_text(), str(path), "exec"), functions)

    def let_another_thread_run(*_):
        if inspect.currentframe().f_back.f_code is ast.parse.__code__:
            time.sleep(1e-3)

    thresholds = gc.get_threshold()
    gc.callbacks.append(let_another_thread_run)
    gc.set_threshold(20, 10**6, 10**6)
    try:
        with ThreadPoolExecutor(4) as pool:
            definitions = list(pool.map(definition_of, [functions[name] for name in names]))
    finally:
        gc.set_threshold(*thresholds)
        gc.callbacks.remove(let_another_thread_run)
    assert [(found.name, found.lineno) for found in definitions] == [(name, 2 * i + 1) for i, name in enumerate(names)]
