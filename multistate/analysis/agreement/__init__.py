"""Whether the engines agree."""
