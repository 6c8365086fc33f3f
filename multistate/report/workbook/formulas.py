"""Writes expressions as a spreadsheet's formulas."""

import re
from collections.abc import Callable, Collection, Mapping

from multistate.errors import ModelError
from multistate.expressions.nodes import NAN, Node, Numbers, walk

Piece = str | Node  # text, or a reference whose address depends on the cell
Formula = list[Piece]
_TEST, _SUM, _PRODUCT, _POWER, _ATOM = range(5)
_INFIX = {
    "add": ("+", _SUM),
    "sub": ("-", _SUM),
    "mul": ("*", _PRODUCT),
    "div": ("/", _PRODUCT),
    "pow": ("^", _POWER),
    "lt": ("<", _TEST),
    "le": ("<=", _TEST),
    "eq": ("=", _TEST),
}
# These have their names of 2003, which every spreadsheet reads.
_CALLS = {
    "abs": "ABS({0})",
    "floor": "INT({0})",
    "sqrt": "SQRT({0})",
    "sin": "SIN({0})",
    "exp": "EXP({0})",
    "log": "LN({0})",
    "min": "MIN({0},{1})",
    "max": "MAX({0},{1})",
    "otherwise": "IFERROR({0},{1})",
    "ndtri": "NORMSINV({0})",
    "log_ndtr": "LN(NORMSDIST({0}))",
    "gammaln": "GAMMALN({0})",
    "gammainc": "GAMMADIST({1},{0},1,TRUE)",
    # These two stay only where their argument is so small that the plain form would lose it.
    "expm1": "IF(ABS({0})<1,2*EXP(({0})/2)*SINH(({0})/2),EXP({0})-1)",
    "log1p": "IF(ABS({0})<0.5,2*ATANH(({0})/(2+({0}))),LN(1+({0})))",
}
# Excel takes these for cells, in its A1 or its R1C1 style, or for words of its own.
_TAKEN = re.compile(r"(?i)[a-z]{1,3}0*[1-9]\d*|(r|c|rc)(\d+|0*[1-9].*)?|true|false|\d.*|_xl.*|")
_REFERENCES = ("cell of", "across", "whole")


class Names:
    """A workbook's defined names, which take no notice of case and must not look like cells."""

    def __init__(self, wanted: Collection[str]) -> None:
        """The `wanted` names that can keep their spelling get it, whatever comes before them."""
        self._taken = set[str]()
        self.of: dict[str, str] = {}
        for name in wanted:
            if not _TAKEN.fullmatch(name) and name.casefold() not in self._taken:
                self.of[name] = self.new(name)
        self.of |= {name: self.new(name) for name in wanted if name not in self.of}

    def new(self, wanted: str) -> str:
        """A name that is like the one wanted, and is free."""
        name = re.sub(r"\W+", "_", wanted)[:200]
        name = f"_{name}" if _TAKEN.fullmatch(name) else name
        while name.casefold() in self._taken:
            name += "_"
        self._taken.add(name.casefold())
        return name


def formula_of(root: Node, range_of: Callable[[Numbers], str]) -> Formula:
    """The pieces of a formula. `range_of` names the range that holds some numbers."""
    written: dict[Node, tuple[Formula, int]] = {}
    for node in walk([root]):
        written[node] = _written(node, written, range_of)
    return _number(written[root])


def _number(part: tuple[Formula, int], least: int = _SUM) -> Formula:
    """A part as a number, in brackets if it binds less tightly than is needed."""
    pieces, binding = part
    if binding == _TEST:
        return ["IF(", *pieces, ",1,0)"]
    return pieces if binding >= least else ["(", *pieces, ")"]


def _written(
    node: Node, known: Mapping[Node, tuple[Formula, int]], range_of: Callable[[Numbers], str]
) -> tuple[Formula, int]:
    op, parts = node.op, [known[arg] for arg in node.args]
    if op in _REFERENCES:
        return [node], _ATOM
    if op == "const":
        text = "NA()" if node is NAN else repr(node.value).removesuffix(".0").upper()
        return [text], _SUM if text.startswith("-") else _ATOM
    if op in _INFIX:
        sign, binding = _INFIX[op]
        first = _number(parts[0], _ATOM if op == "pow" else max(binding, _SUM))
        return [*first, sign, *_number(parts[1], binding + 1)], binding
    if op == "neg":  # A spreadsheet takes -x^2 as the square of -x.
        return ["-", *_number(parts[0], _ATOM)], _SUM
    if op == "where":
        return ["IF(", *parts[0][0], ",", *_number(parts[1]), ",", *_number(parts[2]), ")"], _ATOM
    if op == "band":
        return ["MATCH(", *_number(parts[0]), f",{range_of(node.value)},1)", "-1"], _SUM
    if op == "cell":
        places = [
            x for arg, y in zip(node.args, parts, strict=True) for x in (",", *_place(arg, y))
        ]
        return [f"INDEX({range_of(node.value)}", *places, ")"], _ATOM
    if op not in _CALLS:
        raise ModelError(f"A workbook has no formula for {op}, which this model needs.")
    texts = re.split(r"\{(\d)\}", _CALLS[op])
    filled = (_number(parts[int(x)]) if index % 2 else [x] for index, x in enumerate(texts))
    return [piece for pieces in filled for piece in pieces], _ATOM


def _place(index: Node, part: tuple[Formula, int]) -> Formula:
    """An index from 0 as a place from 1."""
    if index.op == "const":
        return [f"{index.value + 1:.0f}"]
    return part[0][:-1] if index.op == "band" else [*_number(part), "+1"]


def text_of(formula: Formula, sheet: str, cycle: int, lag: int) -> str:
    """A formula as it stands in one cell."""
    return "=" + "".join(
        x if isinstance(x, str) else _address(x, sheet, cycle, lag) for x in formula
    )


def _address(node: Node, sheet: str, cycle: int, lag: int) -> str:
    if node.op == "cell of":
        block, cycles, lags = node.value
        return block.address(cycle + cycles, lag + lags, sheet)
    if node.op == "across":
        rows = ",".join(block.span((cycle, 0), (cycle, cycle), sheet) for block in node.value)
        return f"{'SUMPRODUCT' if node.value[1:] else 'SUM'}({rows})"
    function, block = node.value
    return f"{function}({block.span((0, 0), (max(block.cycles - 1, 0), block.lags - 1), sheet)})"
