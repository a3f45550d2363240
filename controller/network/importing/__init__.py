"""`motewise import`: convert a link survey in any supported format to a network file."""
