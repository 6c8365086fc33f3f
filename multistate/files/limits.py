"""How large a table may be."""

from multistate.errors import ModelError

MOST_BYTES = 1_500_000_000
MOST_UNPACKED = 500_000_000  # bytes in a workbook
MOST_COLUMNS = 2_000
MOST_CELLS = 400_000_000


def check_size(file: str, columns: int, rows: int = 1, line: int | None = None) -> None:
    """Refuse a table with too many columns or cells."""
    if columns > MOST_COLUMNS:
        raise ModelError(
            f"The table has over {MOST_COLUMNS:,} columns. Drop those that are not used.",
            file=file,
            line=line,
        )
    if columns * rows > MOST_CELLS:
        raise ModelError(
            f"The table has over {MOST_CELLS:,} cells. Drop unused columns.", file=file
        )
