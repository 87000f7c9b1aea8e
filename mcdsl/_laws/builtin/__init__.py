"""The named laws of one number."""
