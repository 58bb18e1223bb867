"""Sends events through real servers while breaking them, and checks what arrived.

publisher ─► senders ─► gateway ─► receivers ─► inbox
    └──────── ledger ◄─────┴──────────────────────┘
"""
