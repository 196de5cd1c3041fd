"""Tokens and certificates, which follow their files."""
