"""The estimators of success rates, ρ̂."""
