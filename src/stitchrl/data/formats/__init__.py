"""File formats. Each turns a source into a `Table` of named columns, and knows nothing of their roles."""
