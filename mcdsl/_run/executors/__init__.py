"""Where blocks run: on threads, or on the user's executor."""
