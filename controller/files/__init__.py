"""File I/O: text decoding, table and document parsing, atomic writes and CSV output."""
