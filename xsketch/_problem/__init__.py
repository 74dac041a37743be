"""What every layer passes on: the problem, its context, and an approximation."""
