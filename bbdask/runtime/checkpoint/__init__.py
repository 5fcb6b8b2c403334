"""Finished work on disk, from which the same call resumes."""
