"""Reads the kernels out of PTX, and lists their instructions as the machine takes them.

Every operand becomes a register: a constant is one that is filled before the launch.
"""

import re
from typing import NamedTuple

import numpy as np

SPECIAL_REGISTERS = "%tid.x", "%ctaid.x", "%ntid.x"  # the first ones, as in warp.hpp
WITHOUT_RESULT = "st", "stmatrix", "bar", "bra", "brx", "ret"

_ENTRY = re.compile(r"\.entry\s+(\w+)\s*\(([^)]*)\)[^{]*")
_BRACE = re.compile("[{}]")
_PARAMETER = re.compile(r"\.param\s+(?:\.align (\d+)\s+)?\.([a-z])(\d+).*?(\w+)(?:\[(\d+)\])?\s*$")
_TABLE = re.compile(r"^\.global .*\.b8 ([\w$]+)\[(\d+)\] = \{(.*?)\}", re.MULTILINE)
_SHARED = re.compile(r"\.shared .*\.b8 (\w+)\[(\d+)\]")
_LABEL = re.compile(r"[{}]\s*|([\w$]+):\s*")  # braces only scope registers
_INSTRUCTION = re.compile(r"(?:@(!?)(\S+)\s+)?([\w.:]+)\s*(.*)", re.DOTALL)
_OPERAND = re.compile(r"\{[^}]*\}|\[[^\]]*\]|[^,\s]+")


class Parameter(NamedTuple):
    offset: int
    size: int
    is_float: bool


class Instruction(NamedTuple):
    opcode: str
    guard: int  # the register of its predicate, or -1
    negated: bool
    offset: int  # of its address
    results: list[int]
    operands: list[int]
    targets: list[int]  # of a branch

    def __str__(self) -> str:
        lists = (
            " ".join(map(str, [len(items), *items])) for items in self[4:] if type(items) is list
        )
        return f"{self.opcode} {self.guard} {self.negated:d} {self.offset} {' '.join(lists)}"


class Entry(NamedTuple):
    """The text of one kernel, and the memory that it declares."""

    name: str
    parameters: str
    body: str
    shared: dict[str, int]  # the bytes of each array
    tables: dict[str, np.ndarray]  # the constants in global memory


class Kernel:
    """An entry, decoded."""

    def __init__(self, entry: Entry) -> None:
        if len(entry.shared) > 1:
            raise NotImplementedError(f"{entry.name} has more than one shared array")
        self.name, self.shared_bytes = entry.name, sum(entry.shared.values())
        self.tables = list(entry.tables.values())
        self.registers = {name: k for k, name in enumerate(SPECIAL_REGISTERS)}
        self.constants: dict[int, int] = {}  # by register
        # Addresses of parameters and of shared memory count from the start of their own space.
        self._symbols = dict.fromkeys(("global_smem", *entry.shared), 0)
        self._symbols |= {symbol: table.ctypes.data for symbol, table in entry.tables.items()}
        self.parameters = self._lay_out(entry.parameters)
        statements, labels = self._split(entry.body)
        self.instructions = [self._decode(statement, labels) for statement in statements]
        known = {k for step in self.instructions for k in step.results} | {*self.constants}
        for operand, k in self.registers.items():
            if k not in known and not re.fullmatch(r"%[a-z]+\d+|%\w+\.x", operand):
                raise NotImplementedError(f"{entry.name} reads {operand}")

    def _lay_out(self, declarations: str) -> list[Parameter]:
        parameters, end = [], 0
        for declaration in declarations.split(","):
            found = _PARAMETER.search(declaration)
            assert found, declaration
            alignment, kind, bits, symbol, count = found.groups()
            end += -end % int(alignment or int(bits) // 8)
            parameters.append(Parameter(end, int(bits) // 8 * int(count or 1), kind == "f"))
            self._symbols[symbol], end = end, end + parameters[-1].size
        return parameters

    def _split(self, body: str) -> tuple[list[str], dict[str, list[int]]]:
        """Return the instructions, and the places that each label stands for."""
        statements: list[str] = []
        labels: dict[str, list[int]] = {}
        lists = {}
        for statement in map(str.strip, body.split(";")):
            label = ""
            while prefix := _LABEL.match(statement):
                label, statement = prefix[1], statement[prefix.end() :]
                labels[label] = [len(statements)]
            if statement.startswith(".branchtargets"):
                lists[label] = re.findall(r"\$\w+", statement)
            elif statement.startswith(".local"):
                raise NotImplementedError(f"{self.name} uses local memory")
            elif statement and not statement.startswith("."):
                statements.append(statement)
        return statements, labels | {k: [labels[each][0] for each in v] for k, v in lists.items()}

    def _decode(self, statement: str, labels: dict[str, list[int]]) -> Instruction:
        found = _INSTRUCTION.fullmatch(statement)
        assert found, statement
        negated, guard, opcode, rest = found.groups()
        offset, groups, targets = 0, [], []
        for operand in _OPERAND.findall(rest):
            if operand in labels:
                targets = labels[operand]
                continue
            if operand.startswith("["):
                operand, _, step = operand[1:-1].partition("+")
                offset = int(step or 0)
            groups.append([self._register(part) for part in re.findall(r"[^{},|\s]+", operand)])
        results = [] if opcode.split(".")[0] in WITHOUT_RESULT else groups.pop(0)
        operands = [k for group in groups for k in group]
        predicate = self._register(guard) if guard else -1
        return Instruction(opcode, predicate, bool(negated), offset, results, operands, targets)

    def _register(self, operand: str) -> int:
        if "." in operand and operand not in SPECIAL_REGISTERS:
            raise NotImplementedError(f"the special register {operand}")
        register = self.registers.setdefault(operand, len(self.registers))
        if operand in self._symbols:
            self.constants[register] = self._symbols[operand]
        elif operand[:2].lower() in ("0f", "0d"):
            self.constants[register] = int(operand[2:], 16)
        elif re.fullmatch(r"-?\d\w*", operand):
            self.constants[register] = int(operand.rstrip("U"), 0) % 2**64
        return register

    def listing(self) -> str:
        """Return the text that `ptx_load` reads."""
        sizes = f"{len(self.registers)} {len(self.constants)} {len(self.instructions)}"
        constants = (f"{register} {bits}" for register, bits in self.constants.items())
        return "\n".join([sizes, *constants, *map(str, self.instructions)])


def entries(ptx: str) -> dict[str, Entry]:
    """Return the kernels of a module, by their names."""
    ptx = re.sub(r"//.*|\.loc\s.*", "", ptx).replace(".shared::cta", ".shared")
    tables, shared = {}, {symbol: int(size) for symbol, size in _SHARED.findall(ptx)}
    for symbol, size, values in _TABLE.findall(ptx):
        given = [int(value) for value in values.split(",")]
        tables[symbol] = np.array(given + [0] * (int(size) - len(given)), np.uint8)
    found = {}
    for head in _ENTRY.finditer(ptx):
        body = _block(ptx, head.end())
        own_shared = {symbol: size for symbol, size in shared.items() if symbol in body}
        own_tables = {symbol: table for symbol, table in tables.items() if symbol in body}
        found[head[1]] = Entry(head[1], head[2], body, own_shared, own_tables)
    return found


def _block(text: str, start: int) -> str:
    """Return what the brace at this place encloses."""
    depth = 0
    for brace in _BRACE.finditer(text, start):
        if not (depth := depth + (1 if brace[0] == "{" else -1)):
            return text[start + 1 : brace.start()]
    raise ValueError("a brace is not closed")
