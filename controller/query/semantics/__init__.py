"""Types, functions and the sensor schema that names resolve against."""
