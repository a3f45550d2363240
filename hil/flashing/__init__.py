"""Firmware installation and board diagnostics."""
