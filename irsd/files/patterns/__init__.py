"""Patterns, as text and as arrays."""

from irsd.files.patterns.pattern_file import read_codebook, read_patterns
from irsd.files.patterns.states import as_words
from irsd.files.patterns.stored_file import add_pattern, read_names, read_pattern, read_stored

__all__ = [
    "add_pattern",
    "as_words",
    "read_codebook",
    "read_names",
    "read_pattern",
    "read_patterns",
    "read_stored",
]
