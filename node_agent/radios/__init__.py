"""Radio drivers, and the supervisor that adapts a driver to the agent's `Radio`."""
