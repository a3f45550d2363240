"""The paper's experiments (section 6), reproduced on seeded fields, with their tables and figures."""
