"""The raw `Table` that every format gives, and how its cells become numbers."""
