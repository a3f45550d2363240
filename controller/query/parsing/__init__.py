"""Pass 1: SQL text to a syntax tree."""
