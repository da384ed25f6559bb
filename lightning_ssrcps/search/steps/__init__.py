"""The search for a halting rule, which has a threshold for each step."""
