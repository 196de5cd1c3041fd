"""What an access point is made of: users with their costs, and channels."""
