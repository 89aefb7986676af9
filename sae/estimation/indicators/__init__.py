"""What is estimated: the indicators, and their exact values on a sample or a population."""
