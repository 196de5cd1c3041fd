"""What is known and expected of the users."""
