"""Strategies that users write as Python functions: their input, and the validation of their result."""
