"""The plan: the slots that stages rewrite, and how a finished plan is compiled and read."""
