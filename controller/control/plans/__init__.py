"""When to plan, how a plan is computed, and how its tables are installed."""
