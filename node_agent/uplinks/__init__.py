"""Drivers for a gateway's connection to the controller."""
