"""The stored study: its file, the ledger, and the reading of older formats."""
