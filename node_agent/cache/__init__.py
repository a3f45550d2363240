"""The boot cache: a copy of the board's files that is quick to load. littlefs remains the source of truth."""
