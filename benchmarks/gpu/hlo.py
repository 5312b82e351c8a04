"""Counting what a compiled program will do, from its text."""

import dataclasses
import math
import re
from typing import Any, NamedTuple

_COMPUTATION = re.compile(r"^(ENTRY )?%(\S+) .*\{\n((?:.+\n)*?)\}", re.MULTILINE)
_INSTRUCTION = re.compile(r"\s*(?:ROOT )?%(\S+) = (.*?) ([\w-]+)\((.*)")
_ARRAY = re.compile(r"\b(pred|[a-z]+\d+)\[([\d,]*)\]")
_NO_KERNEL = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "opt-barrier"}


class Instruction(NamedTuple):
    name: str
    shape: str
    opcode: str
    rest: str  # the operands, and then the attributes


@dataclasses.dataclass
class Counts:
    """A loop's body counts once in ``kernels``, and once for each known trip in ``moved``."""

    kernels: int = 0
    moved: int = 0  # bytes of every kernel's operands and results
    open_loops: int = 0  # loops of unknown length, and branches: each asks the host
    library_calls: set[str] = dataclasses.field(default_factory=set)
    inputs: int = 0
    outputs: int = 0
    scratch: int = 0

    @property
    def traffic(self) -> float:
        return self.moved / (self.inputs + self.outputs)


def count(compiled: Any) -> Counts:
    """The counts of a ``jax.stages.Compiled``."""
    memory = compiled.memory_analysis()
    counts = Counts(
        inputs=memory.argument_size_in_bytes,
        outputs=memory.output_size_in_bytes,
        scratch=memory.temp_size_in_bytes,
    )
    bodies, entry = {}, ""
    for is_entry, name, body in _COMPUTATION.findall(compiled.as_text()):
        matches = map(_INSTRUCTION.match, body.splitlines())
        bodies[name] = [Instruction(*match.groups()) for match in matches if match]
        entry = name if is_entry else entry
    _add(counts, bodies, entry, 1)
    return counts


def _add(counts: Counts, bodies: dict[str, list[Instruction]], name: str, times: int) -> None:
    shapes = {one.name: one.shape for one in bodies[name]}
    for one in bodies[name]:
        operands, _, attributes = one.rest.partition(")")
        if one.opcode in ("while", "conditional", "call"):
            trips = re.search(r'"known_trip_count":\{"n":"(\d+)"', attributes)
            counts.open_loops += one.opcode != "call" and trips is None
            for called in re.findall(r"%([\w.-]+)", attributes.split("metadata=")[0]):
                if called in bodies:
                    _add(counts, bodies, called, times * (int(trips[1]) if trips else 1))
        elif one.opcode not in _NO_KERNEL and not one.opcode.endswith("-done"):
            read = [shapes[operand] for operand in set(re.findall(r"%([\w.-]+)", operands))]
            counts.kernels += 1
            counts.moved += times * sum(map(_bytes, [one.shape, *read]))
            counts.library_calls.update(re.findall(r'custom_call_target="([^"]+)"', attributes))


def _bytes(shape: str) -> int:
    def of_array(kind: str, lengths: str) -> int:
        bits = 8 if kind == "pred" else int(re.sub(r"\D", "", kind))
        return math.prod(int(n) for n in lengths.split(",") if n) * bits // 8

    return sum(of_array(*array) for array in _ARRAY.findall(shape))
