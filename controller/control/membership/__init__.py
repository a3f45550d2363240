"""Joins, failures, address conflicts and link estimates."""
