"""The base station: network model, query compiler, planner and control logic."""
