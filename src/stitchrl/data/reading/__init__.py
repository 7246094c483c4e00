"""From a table to transitions: which column plays which role, and which rows follow one another."""
