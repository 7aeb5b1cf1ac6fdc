"""What is refused before a fit, and warned of after a fit or a prediction."""
