"""Makes Triton's interpreter several times as quick, and as ready to drop a NaN as its compiler."""

import numpy as np
from triton.language import core, semantic
from triton.runtime import interpreter


def _with_kept_attributes(initialise, key_of):
    kept = {}

    def quickly(self, *arguments):
        if (key := key_of(*arguments)) not in kept:
            initialise(self, *arguments)
            kept[key] = dict(vars(self))
        vars(self).update(kept[key])

    return quickly


def patch(monkeypatch):
    call, launch = interpreter.InterpretedFunction.__call__, interpreter.GridExecutor.__call__
    patched, numpy_types, numpy_type = set(), {}, interpreter._get_np_dtype

    def quick_call(self, *arguments, **keywords):
        """It would patch the language anew at every nested call; once for each launch is enough."""
        if self in patched:
            return self.rewrite()(*arguments, **keywords)
        patched.add(self)
        return call(self, *arguments, **keywords)

    def quick_numpy_type(dtype):
        if dtype.name not in numpy_types:
            numpy_types[dtype.name] = numpy_type(dtype)
        return numpy_types[dtype.name]

    typed = _with_kept_attributes(core.tensor.__init__, lambda _, dtype: dtype.name)

    def new_tensor(self, handle, type):
        typed(self, None, type)
        self.handle = handle

    new_type = _with_kept_attributes(
        core.block_type.__init__, lambda element, shape: (element.name, *map(int, shape))
    )
    builder = interpreter.InterpreterBuilder
    for owner, name, value in (
        (interpreter.InterpretedFunction, "__call__", quick_call),
        (interpreter.GridExecutor, "__call__", lambda *a, **k: patched.clear() or launch(*a, **k)),
        (interpreter, "_get_np_dtype", quick_numpy_type),
        (core.tensor, "__init__", new_tensor),
        (core.block_type, "__init__", new_type),
        (semantic.TritonSemantic, "binary_op_sanitize_overflow_impl", lambda *_: None),
        (builder, "create_minnumf", lambda self, a, b: self.binary_op(a, b, np.fmin)),
        (builder, "create_maxnumf", lambda self, a, b: self.binary_op(a, b, np.fmax)),
    ):
        monkeypatch.setattr(owner, name, value)
