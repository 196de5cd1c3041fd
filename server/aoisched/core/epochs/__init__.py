"""The rules for epochs, and the books that are kept by them."""
