"""One suite of scenarios, and the three benches that it runs on."""
