"""Runs on disk: Parquet tables, manifests, input snapshots and the ledger."""
