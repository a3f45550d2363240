"""Parse the timestamps that loggers, databases and spreadsheets write, in one column or several."""
