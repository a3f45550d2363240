"""Benches that run the real agent and controller without a deployment, and flashing."""
