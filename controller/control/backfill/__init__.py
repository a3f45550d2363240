"""Recovery of the readings that stored answers lack, from the logs of their motes."""
