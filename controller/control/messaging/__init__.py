"""Gateway connections, source routes and requests to motes."""
