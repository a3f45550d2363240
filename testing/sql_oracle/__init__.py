"""Differential testing of queries against SQLite."""
