"""The scale against which a gap in the loss is judged."""
