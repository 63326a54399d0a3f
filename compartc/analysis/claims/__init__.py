"""Tests of a spec's claims and errata."""
