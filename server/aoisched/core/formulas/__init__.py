"""The mathematics, as pure functions: indices, responses to prices, matchings and the bound."""
