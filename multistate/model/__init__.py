"""A model: its file format, its expressions and its checks. Nothing here compiles."""
