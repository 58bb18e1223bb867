"""Proof of who sent a webhook. One file a scheme, with signing and verifying side by side."""
