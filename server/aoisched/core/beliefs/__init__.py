"""What is learned from the reports: rates, outages and samples. `all` holds them together."""
