"""Tests of a spec's claims and errata."""

from compartc.analysis.claims.verifier import Verdict, Verifier

__all__ = ["Verdict", "Verifier"]
