"""Text, JSON and plot output of the commands."""
