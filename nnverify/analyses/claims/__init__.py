"""What is claimed about a network, and how evidence proves it. Searches and `check` both prove through here."""
