"""How far a run goes."""
