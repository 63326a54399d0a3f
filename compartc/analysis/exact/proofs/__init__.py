"""Proofs about all solutions. Each rests on signs that are checked in exact arithmetic."""
