"""The base station's side of over-the-air updates: signed packages, and a session for each mote."""
