"""Sensor drivers, and the registry through which queries access them and the extension."""
