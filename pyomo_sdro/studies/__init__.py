"""What users do with several solves."""
