"""The policies, which turn ages and success rates into a matching."""
