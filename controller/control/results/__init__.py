"""From partial results to one stored answer for each round."""
