"""Monte Carlo estimation with variance-reduction techniques that stack."""
