"""What a study draws from, and how it is drawn."""
