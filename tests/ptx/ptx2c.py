"""Translates a PTX module into C, statement by statement. `python ptx2c.py x.ptx` prints the
result.

A register becomes a variable, and an address is a host address, or for shared memory an offset
into one array. Each kernel exports `launch_<name>`. An unknown instruction is an error only
when a thread reaches it.
"""

import json
import math
import re
import sys
from collections import ChainMap
from pathlib import Path

from ptx_instructions import Instruction, Unsupported, c_name, c_type, width

IGNORED = re.compile(
    r"//.*|/\*(?s:.*?)\*/|^\s*\.(?:version|target|address_size|file|loc)\b.*", re.M
)
STATEMENT = re.compile(
    r"""\s*(?:
        (?:\.(?:visible|weak|extern)\s+)?\.(?P<kind>entry|func)\s*(?P<results>\([^)]*\))?\s*
            (?P<name>[\w$]+)\s*(?P<parameters>\([^)]*\))?(?P<hints>[^{;]*)(?P<end>[{;])
        | (?P<brace>[{}])
        | (?P<table>[\w$]+):\s*\.branchtargets(?P<targets>[^;]*);
        | (?P<label>[\w$]+)\s*:
        | (?P<text>[^;]*);
    )""",
    re.X,
)
VARIABLE = re.compile(
    r"(?P<linkage>(?:\.(?:visible|weak|extern|common)\s+)*)\.(?P<space>global|const|shared|local|param)\s+"
    r"(?:\.align\s+(?P<align>\d+)\s+)?\.(?P<type>[bsuf]\d+)\s+(?P<name>[\w$]+)"
    r"(?:\[(?P<count>\d*)\])?(?:\s*=\s*\{?(?P<values>[^}]*)\}?)?"
)
WAITS = re.compile(r"\b(?:barrier|ballot|shuffle)\(")


def translate(ptx):
    return Module(ptx).source()


class Module:
    """Walks the statements once, and gathers the C text."""

    def __init__(self, ptx):
        self.registers = ChainMap()  # PTX types, by name; one map for each open brace
        self.addresses = ChainMap()  # C expressions, by the name of a variable
        self.jump_tables = {}
        self._flushes = ".ftz" in ptx
        self._shared_bytes = 0
        self._lines, self._kernels, self._spans = [], {}, {}
        statements = list(STATEMENT.finditer(IGNORED.sub("", ptx)))
        self.defined = {found["name"] for found in statements if found["end"] == "{"}
        for found in statements:
            self._add(found)

    def source(self):
        bodies = {
            name: "\n".join(self._lines[start:stop]) for name, (start, stop) in self._spans.items()
        }
        callees_wait = any(
            WAITS.search(body) for name, body in bodies.items() if name not in self._kernels
        )
        launchers = [
            f"int launch_{c_name(name)}(const u32 *shape, void **arguments) {{\n"
            f"    return launch({c_name(name)}, shape, arguments, {most_threads}, "
            f"{int(callees_wait or bool(WAITS.search(bodies[name])))});\n}}"
            for name, most_threads in self._kernels.items()
        ]
        return "\n".join(
            [
                f"#define STATIC_SHARED_BYTES {-(-self._shared_bytes // 128) * 128}",
                f"#define FLUSHES {int(self._flushes)}",
                Path(__file__).with_name("ptx_runtime.h").read_text(),
                *self._lines,
                *launchers,
            ]
        )

    def _add(self, found):
        text = " ".join((found["text"] or "").split())
        if found["kind"]:
            self._function(found)
        elif found["brace"] == "{":
            self._open("{")
        elif found["brace"]:
            self._close()
        elif found["table"]:
            self.jump_tables[found["table"]] = re.findall(r"[\w$]+", found["targets"])
        elif found["label"]:
            self._emit(f"{c_name(found['label'])}:;")
        elif text.startswith(".reg"):
            self._declare_registers(text)
        elif variable := VARIABLE.fullmatch(text):
            self._declare_variable(variable)
        elif text and not text.startswith((".pragma", ".callprototype")):
            self._instruction(text)

    def _emit(self, line):
        self._lines.append("    " * (len(self.registers.maps) - 1) + line)

    def _open(self, line):
        self._emit(line)
        self.registers, self.addresses = self.registers.new_child(), self.addresses.new_child()

    def _close(self):
        self.registers, self.addresses = self.registers.parents, self.addresses.parents
        self._emit("}")
        if len(self.registers.maps) == 1:
            self._spans[next(reversed(self._spans))][1] = len(self._lines)

    def _function(self, found):
        """Results and parameters alike are passed as pointers to their bytes."""
        name, is_kernel = found["name"], found["kind"] == "entry"
        if name not in self.defined:
            return
        declared = (found["results"] or "") + (found["parameters"] or "")
        names = re.findall(r"([\w$]+)(?:\[\d*\])?\s*[,)]", declared)
        parameters = (
            "void **arguments" if is_kernel else ", ".join(f"u8 *{c_name(n)}" for n in names)
        )
        head = f"static void {c_name(name)}({parameters})"
        if found["end"] == ";":
            self._emit(f"{head};")
            return
        self._spans[name] = [len(self._lines), None]
        self._open(f"{head} {{")
        self._emit("pred carry = 0;")
        self.addresses.update({n: f"(u64){c_name(n)}" for n in names})
        if is_kernel:
            bounds = re.search(r"\.(?:max|req)ntid([\d,\s]+)", found["hints"])
            self._kernels[name] = (
                math.prod(map(int, bounds[1].split(","))) if bounds else "MOST_THREADS"
            )
            for k, parameter in enumerate(names):
                self._emit(f"u8 *{c_name(parameter)} = arguments[{k}];")

    def _declare_registers(self, text):
        kind, listed = re.fullmatch(r"\.reg ?\.(\w+) (.*)", text).groups()
        kind = {"f16x2": "b32", "bf16x2": "b32", "bf16": "b16"}.get(kind, kind)
        names = []
        for stem, count in re.findall(r"([%\w$]+)(?:<(\d+)>)?", listed):
            names += [f"{stem}{k}" for k in range(int(count))] if count else [stem]
        self.registers.update(dict.fromkeys(names, kind))
        self._emit(f"{c_type(kind)} {', '.join(map(c_name, names))};")

    def _declare_variable(self, found):
        name, size = found["name"], width(found["type"]) // 8
        count, align = int(found["count"] or 1), int(found["align"] or size)
        if found["space"] == "shared":
            if ".extern" in found["linkage"]:
                self.addresses[name] = "(u64)STATIC_SHARED_BYTES"
                return
            offset = -(-self._shared_bytes // align) * align
            self.addresses[name], self._shared_bytes = f"{offset}ull", offset + count * size
            return
        self.addresses[name] = f"(u64){c_name(name)}"
        values = ""
        if found["values"]:
            listed = (
                re.sub(r"generic\((.*)\)", r"\1", v.strip()) for v in found["values"].split(",")
            )
            values = ", ".join(self.addresses.get(v) or re.sub("^0[fFdD]", "0x", v) for v in listed)
            values = f" = {{{values}}}"
        self._emit(
            f"u{8 * size} {c_name(name)}[{count}] "
            f"__attribute__((aligned({max(align, 16)}))){values};"
        )

    def _instruction(self, text):
        negated, guard, rest = re.fullmatch(r"(?:@(!?)([%\w$]+) )?(.*)", text).groups()
        try:
            code = Instruction(self, rest).translate()
        except Unsupported:
            if len(self.registers.maps) == 1:
                raise NotImplementedError(f"The mock GPU cannot declare `{text}`.") from None
            code = f"fault(UNSUPPORTED, {json.dumps(text)});"
        self._emit(f"if ({negated}{c_name(guard)}) {{ {code} }}" if guard else code)


if __name__ == "__main__":
    print(translate(Path(sys.argv[1]).read_text()))
