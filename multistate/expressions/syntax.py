"""An expression's text as a syntax tree, with errors that mark the part at fault."""

import ast
import warnings

from multistate.errors import ModelError
from multistate.expressions.foreign import syntax_advice
from multistate.expressions.source import Place

MOST_CHARACTERS = 20_000
MOST_DEPTH = 100
TOO_DEEP = f"The expression nests more than {MOST_DEPTH} deep. Move parts of it to [formulas]."


class Syntax:
    """Parses with Python's grammar. Nothing is ever executed."""

    def __init__(self, text: str, place: Place) -> None:
        self.text = text
        self.place = place
        if len(text) > MOST_CHARACTERS:
            raise place.error(
                f"The expression has {len(text):,} characters, and the limit is "
                f"{MOST_CHARACTERS:,}. Move parts of it to [formulas] or [tables]."
            )
        # One line of the same length, so that offsets hold for the text as written.
        self._line = text.replace("\n", " ").replace("\r", " ").lstrip()
        self._indent = len(text) - len(self._line)
        self.tree = self._parse()

    def _parse(self) -> ast.expr:
        if "#" in self._line and "\n" in self.text.strip():
            raise self.error("An expression of several lines cannot hold a # comment. Move it out.")
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                return ast.parse(self._line, mode="eval").body
        except (RecursionError, MemoryError):
            raise self.error(TOO_DEEP) from None
        except (SyntaxError, ValueError) as error:
            reason = getattr(error, "msg", str(error))
            if "nested" in reason:
                raise self.error(TOO_DEEP) from None
            if self._line.startswith(("import ", "from ")):
                raise self.error("An expression cannot import. Pass functions= instead.") from None
            if found := syntax_advice(self.text):
                message = f"Cannot read the expression. {found[0]}"
                raise self.place.error(message, text=self.text, span=found[1]) from None
            column = min((getattr(error, "offset", 0) or len(self._line)), len(self._line)) - 1
            start = self._indent + max(column, 0)
            raise self.place.error(
                f"Cannot read the expression: {reason}. Write it as in Python, with * to multiply "
                "and == to compare.",
                text=self.text,
                span=(start, start + 1),
            ) from None

    def error(self, message: str, part: ast.expr | ast.keyword | None = None) -> ModelError:
        """An error that marks `part`, or the whole expression."""
        if part is None:
            return self.place.error(message, text=self.text)
        encoded = self._line.encode()  # The tree counts bytes.
        start, end = (
            self._indent + len(encoded[:offset].decode())
            for offset in (part.col_offset, part.end_col_offset)
        )
        return self.place.error(message, text=self.text, span=(start, end))

    def names(self) -> list[ast.Name]:
        """The names that are read as values, rather than called."""
        parts = list(ast.walk(self.tree))
        called = {id(part.func) for part in parts if isinstance(part, ast.Call)}
        return [part for part in parts if isinstance(part, ast.Name) and id(part) not in called]
