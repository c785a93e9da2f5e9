"""Every form of instruction that the machine implements.

It picks an action by a few words of an opcode, so any other modifier would be dropped in silence.
"""

import re

_BITS, _INTEGER, _FLOAT = "b(16|32|64)", "[su](16|32|64)", "f(32|64)"
_NUMBER, _ANY = f"({_INTEGER}|{_FLOAT})", "([bsu](8|16|32|64)|f32|f64)"
# Each space stands for a dot. A word that ends in ? may be left out.
_FORMS = (
    "ret",
    "bra uni?",
    "brx idx",
    "bar warp? sync",
    f"(ld|st) (global|shared|param) nc? (v2|v4)? {_ANY}",
    "cvta to global u64",
    f"(mov|selp) ({_ANY}|pred)",
    f"(and|or|xor|not) ({_BITS}|pred)",
    f"(shl|bfi|brev|popc) {_BITS}",
    f"shr ({_BITS}|{_INTEGER})",
    f"(add|sub|neg|abs|div|rem|min|max|bfe) {_INTEGER}",
    "(min|max) relu s32",
    f"mul (lo|hi|wide) {_INTEGER}",
    f"mad (lo|wide) {_INTEGER}",
    "bfind shiftamt u32",
    f"(add|sub|mul|fma) rn? ftz? {_FLOAT}",
    "fma rm f32",
    f"(neg|abs|min|max) ftz? {_FLOAT}",
    f"(div|rcp|sqrt|ex2) (rn|approx|full) ftz? {_FLOAT}",
    f"setp (eq|ne|lt|le|gt|ge) ({_BITS}|{_INTEGER})",
    f"setp ((eq|ne|lt|le|gt|ge)u?|num|nan) ftz? {_FLOAT}",
    f"cvt rn? {_NUMBER} ({_INTEGER}|[su]8)",
    f"cvt (rn|rni|rzi|rmi|rpi)? ftz? sat? {_NUMBER} {_FLOAT}",
    "shfl sync (bfly|idx) b32",
    "vote sync ballot b32",
    "redux sync (add|min|max) s32",
    "(ldmatrix|stmatrix) sync aligned m8n8 x[124] shared b16",
    "ldmatrix sync aligned m8n8 x[124] trans shared b16",
    "mma sync aligned (m8n8k4|m16n8k16) row col f64 f64 f64 f64",
    "mma sync aligned m16n8k16 row col f32 bf16 bf16 f32",
    "cvt rn (bf16|bf16x2) f32",
    "cvt f32 bf16",
)


def _pattern(form: str) -> str:
    name, *words = form.split()
    return name + "".join(
        rf"(\.{word[:-1]})?" if word[-1] == "?" else rf"\.{word}" for word in words
    )


_KNOWN = re.compile("|".join(map(_pattern, _FORMS)))


def is_implemented(opcode: str) -> bool:
    """Return whether the machine does all that this opcode asks for."""
    return bool(_KNOWN.fullmatch(opcode))
