"""Pictures, tables and progress bars. Plain arrays come in, and nothing of models."""
