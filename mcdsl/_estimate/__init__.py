"""What a run gives back: the numbers, their intervals, and the doubts about them."""
