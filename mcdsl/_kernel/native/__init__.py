"""The native back end's side of a kernel: noise, points and moments as vector code."""
