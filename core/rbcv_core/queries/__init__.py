"""The kinds of query: one file for each, and one table of them.

The client imports these files for their requests and answers, so they import numerics only inside functions.
"""
