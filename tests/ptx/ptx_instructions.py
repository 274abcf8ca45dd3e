"""One PTX instruction as C. To add an instruction, add a formula or an `op_` method."""

import re

TYPE = re.compile(r"[bsu](?:8|16|32|64)|f(?:16|32|64)|pred")
# Modifiers that change the meaning in a way that is not written here.
REFUSED = re.compile(
    r"b?f16x2|bf16|tf32|[su]16x2|f32x2|e\dm\d.*|b128|NaN|relu|xorsign|satfinite|cluster"
)
SPECIAL = {
    **{
        f"%{name}.{axis}": f"{name}.{axis}"
        for name in ("tid", "ntid", "ctaid", "nctaid")
        for axis in "xyz"
    },
    "%laneid": "(rank % WARP)",
    "%warpid": "(rank / WARP)",
    "%lanemask_lt": "low_bits(rank % WARP)",
    "WARP_SZ": "WARP",
}

# In formulas, {0} and so on are the sources, {n} is their width, and {f} is libm's suffix.
FLOAT_FORMULAS = {
    "add": "{0} + {1}",
    "sub": "{0} - {1}",
    "mul": "{0} * {1}",
    "div": "{0} / {1}",
    "fma": "fma{f}({0}, {1}, {2})",
    "mad": "fma{f}({0}, {1}, {2})",
    "neg": "-{0}",
    "abs": "fabs{f}({0})",
    "min": "LESSER({0}, {1})",
    "max": "GREATER({0}, {1})",
    "rcp": "1 / {0}",
    "sqrt": "sqrt{f}({0})",
    "rsqrt": "1 / sqrt({0})",
    "ex2": "exp2{f}({0})",
    "lg2": "log2{f}({0})",
    "sin": "sin{f}({0})",
    "cos": "cos{f}({0})",
    "tanh": "tanh{f}({0})",
    "copysign": "copysign{f}({1}, {0})",
}
INTEGER_FORMULAS = {
    "add": "{0} + {1}",
    "sub": "{0} - {1}",
    "div": "{1} == 0 ? -1 : {1} < 0 && {1} == -1 ? -{0} : {0} / {1}",  # a GPU does not trap
    "rem": "{1} == 0 ? -1 : {1} < 0 && {1} == -1 ? 0 : {0} % {1}",
    "neg": "-{0}",
    "abs": "{0} < 0 ? -{0} : {0}",
    "min": "LESSER({0}, {1})",
    "max": "GREATER({0}, {1})",
    "and": "{0} & {1}",
    "or": "{0} | {1}",
    "xor": "{0} ^ {1}",
    "not": "{n} == 1 ? !{0} : ~{0}",
    "cnot": "!{0}",
    "popc": "__builtin_popcountll({0})",
    "clz": "{0} ? __builtin_clzll({0}) - (64 - {n}) : {n}",
    "brev": "reverse_bits({0}, {n})",
    "lop3": "look_up_bits({0}, {1}, {2}, {3})",
}
ATOMIC_FORMULAS = {
    "add": "old + {0}",
    "and": "old & {0}",
    "or": "old | {0}",
    "xor": "old ^ {0}",
    "min": "LESSER(old, {0})",
    "max": "GREATER(old, {0})",
    "inc": "old >= {0} ? 0 : old + 1",
    "dec": "old == 0 || old > {0} ? {0} : old - 1",
    "exch": "{0}",
    "cas": "old == {0} ? {1} : old",
}
COMPARISONS = {
    **{"eq": "{0} == {1}", "ne": "({0} < {1} || {0} > {1})"},
    **{"lt": "{0} < {1}", "le": "{0} <= {1}", "gt": "{0} > {1}", "ge": "{0} >= {1}"},
    **{"lo": "{0} < {1}", "ls": "{0} <= {1}", "hi": "{0} > {1}", "hs": "{0} >= {1}"},
    **{"equ": "!({0} < {1} || {0} > {1})", "neu": "{0} != {1}"},
    **{
        "ltu": "!({0} >= {1})",
        "leu": "!({0} > {1})",
        "gtu": "!({0} <= {1})",
        "geu": "!({0} < {1})",
    },
    **{"num": "({0} == {0} && {1} == {1})", "nan": "({0} != {0} || {1} != {1})"},
}
LOGIC = {"and": "&", "or": "|", "xor": "^"}
TO_WHOLE = {"rni": "rint", "rzi": "trunc", "rmi": "floor", "rpi": "ceil"}
CLASSES = {
    "finite": "isfinite({0})",
    "infinite": "isinf({0})",
    "number": "{0} == {0}",
    "notanumber": "{0} != {0}",
}


class Unsupported(Exception):
    """The instruction, or this form of it, has no translation."""


def c_name(name):
    return "x_" + name.replace("%", "R_").replace("$", "D_")


def c_type(kind):
    return kind.replace("b", "u")


def width(kind):
    return 1 if kind == "pred" else int(kind[1:])


def _convert(value, source, target):
    """The same bits as another type; whole numbers are cut or extended."""
    source, target = c_type(source), c_type(target)
    if source == target:
        return value
    if source[0] == "f":
        return _convert(f"BITS(u{width(source)}, {source}, {value})", f"u{width(source)}", target)
    if target[0] == "f":
        return f"BITS({target}, u{width(target)}, {value})"
    return f"(({target}){value})"


def _elements(operand):
    return [part.strip() for part in operand.strip("{}()").split(",") if part.strip()]


class Instruction:
    """`scope` is the ptx2c.Module, which knows the registers and variables in sight."""

    def __init__(self, scope, text):
        opcode, _, operands = text.partition(" ")
        self.scope = scope
        self.name, *self.modifiers = opcode.split(".")
        self.types = [word for word in self.modifiers if TYPE.fullmatch(word)]
        self.type = self.types[-1] if self.types else None
        self.operands = [
            o.strip() for o in re.findall(r"(?:\{.*?\}|\(.*?\)|\[.*?\]|[^,])+", operands)
        ]

    def translate(self):
        if any(map(REFUSED.fullmatch, self.modifiers)):
            raise Unsupported
        if self.type and self.type[0] == "f" and self.name in FLOAT_FORMULAS:
            return self._float_arithmetic()
        if "sat" in self.modifiers and self.name != "cvt":
            raise Unsupported
        if "cc" in self.modifiers or self.name in ("addc", "subc", "madc"):
            return self._with_carry()
        if self.name in INTEGER_FORMULAS:
            return self._formula(INTEGER_FORMULAS[self.name])
        if method := getattr(self, f"op_{self.name}", None):
            return method()
        raise Unsupported

    # Operands

    def read(self, operand, kind):
        if operand.startswith("!"):
            return f"(!{self.read(operand[1:], kind)})"
        if operand in self.scope.registers:
            return _convert(c_name(operand), self.scope.registers[operand], kind)
        if found := re.fullmatch(r"0[fF](\w{8})|0[dD](\w{16})", operand):
            bits, own = (found[1], "f32") if found[1] else (found[2], "f64")
            value = _convert(f"0x{bits}ull", "u64", own if kind[0] == "f" else kind)
            return f"(({c_type(kind)}){value})"
        if re.fullmatch(r"-?(?:0[xX][\da-fA-F]+|\d+)U?", operand):
            return f"(({c_type(kind)}){operand.rstrip('U')}ull)"
        base, _, offset = operand.partition("+")
        if value := self.scope.addresses.get(base) or SPECIAL.get(base):
            return f"(({c_type(kind)})({value} + {offset or 0}))"
        raise Unsupported

    def source(self, index, kind=None):
        return self.read(self.operands[index], kind or self.type)

    def sources(self, start=1):
        return [self.source(index) for index in range(start, len(self.operands))]

    def write(self, value, kind=None, operand=None):
        """Stores into the first operand, unless another is given."""
        kind, operand = kind or self.type, operand or self.operands[0]
        if operand == "_":
            return f"(void)({value});"
        if operand not in self.scope.registers:
            raise Unsupported
        value = _convert(f"(({c_type(kind)})({value}))", kind, self.scope.registers[operand])
        return f"{c_name(operand)} = {value};"

    def address(self, operand, size):
        base, _, offset = operand.strip("[]").replace(" ", "").partition("+")
        address = f"{self.read(base, 'u64')} + {offset or 0}"
        if self._has("param"):
            return address
        if self._has("shared", "shared::cta"):
            address = f"(u64)shared + (u32)({address})"
        return f"aligned({address}, {size})"

    def _has(self, *words):
        """The first of these modifiers that is there, or None."""
        return next((word for word in self.modifiers if word in words), None)

    def _needs(self, table):
        if word := self._has(*table):
            return table[word]
        raise Unsupported

    # Arithmetic

    def _formula(self, formula):
        return self.write(formula.format(*self.sources(), n=width(self.type)))

    def _float_arithmetic(self):
        suffix = "f" if self.type == "f32" else ""
        return self._rounded(FLOAT_FORMULAS[self.name].replace("{f}", suffix), self.type)

    def _rounded(self, formula, kind):
        """A float result. `volatile` keeps work from being moved across a change of mode."""
        formula = f"SATURATE({formula})" if self._has("sat") else formula
        sources = self.sources()
        if not (mode := self._has("rz", "rm", "rp")):
            return self.write(formula.format(*sources), kind)
        names = [f"in{k}" for k in range(len(sources))]
        inputs = ", ".join(f"{name} = {value}" for name, value in zip(names, sources, strict=True))
        return (
            f"{{ volatile {c_type(self.type)} {inputs}; u32 before = set_mode(ROUND_{mode}); "
            f"volatile {kind} out = {formula.format(*names)}; restore_mode(before); "
            f"{self.write('out', kind)} }}"
        )

    def _product(self):
        """Of two whole numbers: the C text, and its type."""
        bits = width(self.type)
        double = f"{self.type[0]}{2 * bits}"
        full = f"(({double}){self.source(1)} * {self.source(2)})"
        halves = {
            "wide": (full, double),
            "hi": (f"({full} >> {bits})", self.type),
            "lo": (full, self.type),
        }
        return self._needs(halves)

    def op_mul(self):
        return self.write(*self._product())

    def op_mad(self):
        product, kind = self._product()
        return self.write(f"{product} + {self.source(3, kind)}", kind)

    def _with_carry(self):
        bits = width(self.type)
        kind = f"u{bits}"
        first = self._product()[0] if self.name.startswith("mad") else self.source(1)
        sign = "-" if self.name.startswith("sub") else "+"
        carried = "carry" if self.name.endswith("c") else "0"
        total = f"(u128)({kind}){first} {sign} {self.source(-1, kind)} {sign} {carried}"
        keep = f"carry = total >> {bits} & 1;" if self._has("cc") else ""
        return f"{{ u128 total = {total}; {keep} {self.write('total')} }}"

    def op_shl(self):
        count = self.source(2, "u32")
        return self.write(f"{count} >= {width(self.type)} ? 0 : {self.source(1)} << {count}")

    def op_shr(self):
        value, count, bits = self.source(1), self.source(2, "u32"), width(self.type)
        return self.write(f"{count} >= {bits} ? -({value} < 0) : {value} >> {count}")

    def op_shf(self):
        count = "LESSER({2}, 32)" if self._has("clamp") else "({2} & 31)"
        pair = "((u64){1} << 32 | {0})"
        return self._formula(f"{pair} << {count} >> 32" if self._has("l") else f"{pair} >> {count}")

    def op_prmt(self):
        if len(self.modifiers) > 1:
            raise Unsupported
        return self._formula("permute_bytes({0}, {1}, {2})")

    def op_bfe(self):
        place = f"{self.source(2, 'u8')}, {self.source(3, 'u8')}"
        signed = int(self.type[0] == "s")
        return self.write(f"extract_bits({self.source(1)}, {place}, {width(self.type)}, {signed})")

    def op_bfi(self):
        return self._formula("insert_bits({0}, {1}, (u8){2}, (u8){3})")

    def op_bfind(self):
        top = "(63 - __builtin_clzll({0} < 0 ? ~{0} : {0}))"
        place = f"{{n}} - 1 - {top}" if self._has("shiftamt") else top
        return self._formula("({0} < 0 ? ~{0} : {0}) ? " + place + " : -1")

    def op_cvt(self):
        if len(self.types) != 2 or len(self.operands) != 2:
            raise Unsupported
        target, source = self.types
        whole = TO_WHOLE.get(self._has(*TO_WHOLE), "")
        if target[0] == "f":
            return self._rounded(whole + "({0})", target)
        if source[0] != "f" and not self._has("sat"):
            return self.write(self.source(1), target)
        name = f"INT{width(target)}"
        least, most = (f"{name}_MIN", f"{name}_MAX") if target[0] == "s" else ("0", f"U{name}_MAX")
        if source[0] != "f":
            return self.write(f"GREATER(LESSER((s128){self.source(1)}, {most}), {least})", target)
        store = self.write(f"TO_INTEGER({target}, x, {least}, {most})", target)
        return f"{{ f64 x = {whole}({self.source(1)}); {store} }}"

    # Choices

    def _comparison(self):
        return self._needs(COMPARISONS).format(self.source(1), self.source(2))

    def _joined(self, test):
        logic = self._has(*LOGIC)
        return f"({test}) {LOGIC[logic]} {self.source(3, 'pred')}" if logic else test

    def op_setp(self):
        stores = [
            self.write(self._joined(test), "pred", target.strip())
            for target, test in zip(self.operands[0].split("|"), ("test", "!test"), strict=False)
        ]
        return f"{{ pred test = {self._comparison()}; {' '.join(stores)} }}"

    def op_set(self):
        true = 1 if self.types[0][0] == "f" else -1
        return self.write(f"({self._joined(self._comparison())}) ? {true} : 0", self.types[0])

    def op_testp(self):
        return self.write(self._needs(CLASSES).format(self.source(1)), "pred")

    def op_selp(self):
        return self.write(f"{self.source(3, 'pred')} ? {self.source(1)} : {self.source(2)}")

    # Moving data

    def op_mov(self):
        targets, parts = map(_elements, self.operands)
        if len(targets) == len(parts) == 1:
            return self.write(self.source(1))
        bits = width(self.type) // max(len(targets), len(parts))
        if len(parts) > 1:
            shifted = (
                f"(u64){self.read(part, f'u{bits}')} << {k * bits}" for k, part in enumerate(parts)
            )
            return self.write(" | ".join(shifted))
        stores = (
            self.write(f"whole >> {k * bits}", f"u{bits}", part) for k, part in enumerate(targets)
        )
        return f"{{ u64 whole = {self.source(1)}; {' '.join(stores)} }}"

    def op_cvta(self):
        shift = (
            ""
            if not self._has("shared")
            else " - (u64)shared"
            if self._has("to")
            else " + (u64)shared"
        )
        return self.write(self.source(1) + shift)

    def _at(self, operand, count, code):
        kind = c_type(self.type)
        address = self.address(operand, count * width(self.type) // 8)
        return f"{{ {kind} *at = ({kind} *)({address}); {' '.join(code)} }}"

    def op_ld(self):
        parts = _elements(self.operands[0])
        loads = (self.write(f"at[{k}]", operand=part) for k, part in enumerate(parts))
        return self._at(self.operands[1], len(parts), loads)

    op_ldu = op_ld

    def op_st(self):
        parts = _elements(self.operands[1])
        stores = (f"at[{k}] = {self.read(part, self.type)};" for k, part in enumerate(parts))
        return self._at(self.operands[0], len(parts), stores)

    def op_atom(self):
        """Only one thread runs at a time, so a plain update is atomic."""
        place = int(self.name == "atom")
        new = self._needs(ATOMIC_FORMULAS).format(*self.sources(place + 1))
        code = [
            f"{c_type(self.type)} old = *at;",
            f"*at = {new};",
            self.write("old") if place else "",
        ]
        return self._at(self.operands[place], 1, code)

    op_red = op_atom

    # Control

    def op_bra(self):
        return f"goto {c_name(self.operands[0])};"

    def op_brx(self):
        labels = self.scope.jump_tables[self.operands[1]]
        cases = " ".join(f"case {k}: goto {c_name(label)};" for k, label in enumerate(labels))
        return f"switch ({self.source(0, 'u32')}) {{ {cases} }}"

    def op_call(self):
        name = next(operand for operand in self.operands if not operand.startswith("("))
        if name == "__assertfail":
            return 'fault(ASSERTED, "an assertion failed");'
        if name not in self.scope.defined:
            raise Unsupported
        passed = [
            part for operand in self.operands if operand != name for part in _elements(operand)
        ]
        return f"{c_name(name)}({', '.join('(u8 *)' + self.read(part, 'u64') for part in passed)});"

    def op_ret(self):
        return "return;"

    def op_trap(self):
        return 'fault(FAILED, "a thread reached a trap");'

    # Threads together

    def op_membar(self):
        return ";"

    op_fence = op_prefetch = op_nanosleep = op_membar

    def op_bar(self):
        """Only barriers of the whole block, or of lanes of one warp."""
        if self._has("warp"):
            return f"ballot(0, {self.source(0, 'u32')});"
        if self._has("sync") and len(self.operands) == 1:
            return "barrier(0);"
        if not (self._has("red") and len(self.operands) == 3):
            raise Unsupported
        vote = self.source(2, "pred")
        return self.write(f"!barrier(!{vote})" if self._has("and") else f"barrier({vote})")

    op_barrier = op_bar

    def op_vote(self):
        vote, mask = self.source(1, "pred"), self.source(2, "u32")
        some, every = f"ballot({vote}, {mask})", f"!ballot(!{vote}, {mask})"
        return self.write(self._needs({"ballot": some, "any": some, "all": every}))

    def op_shfl(self):
        value, _, flag = (part.strip() for part in self.operands[0].partition("|"))
        mode = self._has("up", "down", "bfly", "idx")
        code = self.write(
            f"shuffle(SHUFFLE_{mode}, {', '.join(self.sources())}, &in_range)", operand=value
        )
        return f"{{ pred in_range; {code} {self.write('in_range', 'pred', flag or '_')} }}"
