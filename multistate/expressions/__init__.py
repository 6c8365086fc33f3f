"""The expression language: its syntax, its graph and its values. It knows no model file."""
