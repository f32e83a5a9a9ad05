"""Other ways to decide: by the least regret, and from today's features."""
