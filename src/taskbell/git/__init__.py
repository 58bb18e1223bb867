"""A Git repository's ref updates and `.collab` events, as signed a5cforge webhooks."""
