"""The controller's state: settings, time, topology, queries and committed plans."""
