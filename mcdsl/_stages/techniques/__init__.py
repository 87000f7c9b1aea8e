"""The stages that change only how it is estimated."""
