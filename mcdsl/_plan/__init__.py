"""The plan: the slots that stages rewrite, their pilots, and the lowering to a kernel."""
