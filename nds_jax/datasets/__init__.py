"""Simulated consumers with known preferences, and Dominick's scanner files."""
