"""The daemon's persistent state, in SQLite."""
