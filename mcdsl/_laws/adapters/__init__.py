"""Other libraries' distributions, as laws."""
