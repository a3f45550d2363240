"""Seeded chaos testing: random faults, after which each reading must be stored once or reported as a gap."""
