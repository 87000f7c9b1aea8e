"""The stage for a costly function of one draw."""
