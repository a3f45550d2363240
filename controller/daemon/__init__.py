"""The long-running base station: runs the controller, stores its output and serves requests."""
