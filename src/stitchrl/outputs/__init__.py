"""Takes finished results, and writes files, MLflow runs and reports."""
