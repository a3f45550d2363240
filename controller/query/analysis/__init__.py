"""Pass 2: name resolution, and translation of a SELECT to operators."""
