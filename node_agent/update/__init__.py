"""Over-the-air updates. A mote loads these modules only during an update."""
