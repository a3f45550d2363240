"""The agent's logic. It performs no I/O and never blocks."""
