"""The network model (motes, links and radios) and its file formats."""
