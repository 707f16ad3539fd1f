"""SMPS and StochOptFormat."""
