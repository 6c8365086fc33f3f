"""Where the table is among a file's cells, and how it is arranged."""
