"""Pass 3: stages to stack machine code."""
