"""One module for each command. Each has `register(app)`, and defers slow imports to the command."""
