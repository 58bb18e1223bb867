"""The receiving door: verify, decode, dedupe, store, and only then answer."""
