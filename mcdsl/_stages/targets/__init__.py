"""The stages that change what is estimated."""
