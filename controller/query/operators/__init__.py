"""Relational operators, as pipelines of stages."""
