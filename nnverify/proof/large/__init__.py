"""The weights and steps that only large networks need."""
